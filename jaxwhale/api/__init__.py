"""The public verbs and their results. Import them from `jaxwhale` itself."""
