"""A function or a class as Markdown, from its source: so no optional library need be installed."""

import ast
import re
import textwrap

from manual import ROOT

WIDTH = 100
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Warns):\n((?:(?: {4}.*)?\n)*)", re.M)
_LABELS = {"Args": "Arguments"}


def source_of(module):
    path = (ROOT / "src").joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return path.read_text(encoding="utf-8")


def find(module, name):
    """The statement that defines a name, through any imports of it, and the module it is in."""
    for node in ast.parse(source_of(module)).body:
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if name == (alias.asname or alias.name):
                    return find(node.module, alias.name)
        elif name in _names_set_by(node) and "overload" not in _decorators(node):
            return node, module
    raise LookupError(f"{module} neither defines nor imports {name}")


def _names_set_by(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    targets = [node.target] if isinstance(node, ast.AnnAssign) else getattr(node, "targets", [])
    return [target.id for target in targets if isinstance(target, ast.Name)]


def _decorators(node):
    listed = getattr(node, "decorator_list", [])
    return {ast.unparse(getattr(each, "func", each)) for each in listed}


def _parameter(name, default, module):
    while isinstance(default, ast.Name):  # a constant, whose name means nothing to a user
        statement, module = find(module, default.id)
        default = statement.value
    if default is None:
        return name
    return f"{name}={ast.get_source_segment(source_of(module), default)}"


def _parameters(function, module):
    given = function.args
    plain = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(plain) - len(given.defaults)) + given.defaults
    texts = [_parameter(a.arg, d, module) for a, d in zip(plain, defaults, strict=True)]
    if given.posonlyargs:
        texts.insert(len(given.posonlyargs), "/")
    if given.vararg or given.kwonlyargs:
        texts.append(f"*{given.vararg.arg if given.vararg else ''}")
    named = zip(given.kwonlyargs, given.kw_defaults, strict=True)
    texts += [_parameter(a.arg, d, module) for a, d in named]
    texts += [f"**{given.kwarg.arg}"] if given.kwarg else []
    return [text for text in texts if text not in ("self", "cls")]


def _constructor(node, module):
    """Its parameters, or None for a class that users are handed, raise or subclass."""
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            return _parameters(member, module)
    if "dataclass" not in _decorators(node) or "\nAttributes:\n" in ast.get_docstring(node):
        return None
    fields = [field for field in node.body if isinstance(field, ast.AnnAssign)]
    return [
        "*" if field.target.id == "_" else _parameter(field.target.id, field.value, module)
        for field in fields
        if field.target.id == "_" or not field.target.id.startswith("_")
    ]


def _call(name, parameters, returns=None):
    result = ast.unparse(returns).strip("'") if returns else "None"
    text = f"{name}({', '.join(parameters)})" + f" -> {result}" * (result not in ("None", "Any"))
    lines = textwrap.fill(text, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return f"```text\n{lines}\n```"


def prose(text):
    """On one line, and with nothing outside backticks that Markdown would take for markup."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"<(?=\w)", "&lt;", part.replace("*", r"\*")) for part in parts[::2]]
    return "`".join(parts)


def _paragraphs(text):
    """Those that are indented are examples."""
    blocks = [block for block in text.strip("\n").split("\n\n") if block.strip()]
    return [block if block.startswith("    ") else prose(block) for block in blocks]


def _docstring(node):
    if not (text := ast.get_docstring(node)):
        raise ValueError(f"{node.name} is public, so it needs a docstring")
    first, *rest = _SECTION.split(text + "\n")
    blocks = _paragraphs(first)
    for title, body, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if title == "Returns":
            blocks.append(f"**Returns:** {prose(body)}")
        else:
            entries = re.split(r"\n(?=\S)", textwrap.dedent(body).strip())
            pairs = (entry.split(":", 1) for entry in entries)
            blocks.append(f"**{_LABELS.get(title, title)}**")
            blocks.append("\n".join(f"- `{name}`: {prose(about)}" for name, about in pairs))
        blocks += _paragraphs(after)
    return blocks


def _members(node, module, title):
    if node.bases and "dataclass" in _decorators(node):  # a term, whose methods are its base's
        return []
    functions = [
        member
        for member in node.body
        if isinstance(member, ast.FunctionDef)
        and not member.name.startswith("_")
        and ast.get_docstring(member)  # or else it overrides another library's
    ]
    properties = [f for f in functions if _decorators(f) & {"property", "cached_property"}]
    lines = [f"- `{each.name}`: {' '.join(_docstring(each))}" for each in properties]
    blocks = ["**Properties**", "\n".join(lines)] if lines else []
    for method in (each for each in functions if each not in properties):
        call = _call(method.name, _parameters(method, module), method.returns)
        blocks += [f"#### `{title}.{method.name}`", call, *_docstring(method)]
    return blocks


def described(module, name, title):
    node, module = find(module, name)
    if isinstance(node, ast.FunctionDef):
        blocks = [_call(title, _parameters(node, module), node.returns), *_docstring(node)]
    else:
        parameters = _constructor(node, module)
        blocks = [] if parameters is None else [_call(title, parameters)]
        blocks += [*_docstring(node), *_members(node, module, title)]
    return "\n\n".join([f"### `{title}`", *blocks])
