"""No code assumes that text is UTF-8 by default, or that the system has POSIX's signals and modules."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
POSIX_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
POSIX_NAMES = {"SIGALRM", "SIGHUP", "SIGKILL", "SIGSTOP", "SIGUSR1", "alarm", "fork", "killpg", "mkfifo", "send_signal"}


def uses_default_encoding(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if "encoding" in keywords or ast.unparse(call.func) in ("archive.open", "os.open"):
        return False
    if name == "open":
        modes = [word.value for word in [*call.args, *keywords.values()] if isinstance(word, ast.Constant)]
        return not {"rb", "wb", "xb", "ab", "r+b"} & set(modes)
    if name in ("run", "check_output", "Popen"):
        return bool({"text", "universal_newlines"} & set(keywords))
    return name in ("read_text", "write_text")


def unportable_lines(source):
    tree = ast.parse(source)
    for node in tree.body:  # an import inside a function can be guarded
        if isinstance(node, ast.Import) and POSIX_MODULES & {alias.name for alias in node.names}:
            yield node.lineno
    for node in ast.walk(tree):
        posix = isinstance(node, ast.Attribute) and (node.attr in POSIX_NAMES or ast.unparse(node) == "os.kill")
        if posix or (isinstance(node, ast.Call) and uses_default_encoding(node)):
            yield node.lineno


@pytest.mark.parametrize(
    "source", ["(a / 'b').read_text()", "open(a, 'w')", "run(a, text=True)", "signal.SIGKILL", "import resource"]
)
def test_the_search_finds_each_kind(source):
    assert list(unportable_lines(source)) == [1]


def test_all_code_states_its_encoding_and_needs_no_posix():
    paths = [path for name in ("jaxwhale", "tests", "assurance", "benchmarks") for path in (ROOT / name).rglob("*.py")]
    found = [f"{path}:{line}" for path in paths for line in unportable_lines(path.read_text(encoding="utf-8"))]
    assert found == []
