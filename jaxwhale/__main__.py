from jaxwhale.cli import main

main()
