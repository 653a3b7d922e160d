"""Turns the paths and types in rustdoc's JSON back into Rust source."""

import re
from collections.abc import Iterator
from typing import Any

# Ways to name items whose own modules are private, or that are in the prelude.
PUBLIC_PATHS = [
    (r"^(core|alloc)::", "std::"),
    (r"^std::os::fd::\w+::", "std::os::fd::"),
    (r"^std::collections::\w+::\w+::", "std::collections::"),
    (r"^std::sync::(?!atomic|mpsc)(\w+::)+", "std::sync::"),
    (
        r"^std::(alloc|ffi|future|io|iter|mem|net|ops|panic|ptr|slice|str|task)::(\w+::)+",
        r"std::\1::",
    ),
    (
        r"^std::(clone|cmp|default|marker|option|string|vec|boxed)::(?=\w+$)(?!Ordering)",
        "",
    ),
    (r"^libc::(\w+::)+", "libc::"),
    (r"^clap_builder::(\w+::)+", "clap::"),
    (r"^farmem_hints::layout::", "farmem_hints::abi::"),
]


def kind_of(value: Any) -> tuple[str, Any]:
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


class Crate:
    """The public paths of one crate's items, and its types as Rust source."""

    def __init__(self, doc: Any, public: dict[str, str]) -> None:
        self.doc, self.public, self.own = doc, public, "Self"
        root = self.item(doc["root"])
        self.exports = list(self.walk(root, root["name"]))
        for path, item in self.exports:
            if item and str(item["id"]) in doc["paths"]:
                public.setdefault(self.defined_at(item["id"]), path)

    def item(self, number: int) -> Any:
        return self.doc["index"].get(str(number))

    def defined_at(self, number: int) -> str:
        return "::".join(self.doc["paths"].get(str(number), {"path": ["_"]})["path"])

    def walk(self, module: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for item in map(self.item, module["inner"]["module"]["items"]):
            name, use = item["name"], item["inner"].get("use")
            if use:
                name, item = use["name"], self.item(use["id"])
            path = prefix if use and use["is_glob"] else f"{prefix}::{name}"
            if item and "module" in item["inner"]:
                yield from self.walk(item, path)
            elif name and path != prefix:
                yield path, item

    def path(self, path: Any) -> str:
        name = self.defined_at(path["id"])
        name = self.public.get(name, name)
        for pattern, replacement in PUBLIC_PATHS:
            name = re.sub(pattern, replacement, name)
        kind, given = kind_of(path["args"] or "none")
        if kind == "parenthesized":
            return (
                f"{name}({self.types(given['inputs'])}) -> {self.type(given['output'])}"
            )
        words = [self.type(it) for it in given["args"]] if given else []
        for it in given["constraints"] if given else []:
            words.append(f"{it['name']} = {self.type(it['binding'].get('equality'))}")
        return f"{name}<{', '.join(words)}>" if words else name

    def types(self, types: Any, separator: str = ", ") -> str:
        return separator.join(map(self.type, types))

    def type(self, value: Any) -> str:
        """Also takes a generic argument or a bound."""
        match kind_of(value or {"tuple": []}):
            case "generic", "Self":
                return self.own
            case "primitive", "never":
                return "!"
            case "generic" | "primitive" | "lifetime" | "outlives", name:
                return str(name)
            case "type", inner:
                return self.type(inner)
            case "const", it:
                return str(it["expr"])
            case "resolved_path", it:
                return self.path(it)
            case "tuple", it:
                return f"({self.types(it)}{',' * (len(it) == 1)})"
            case "slice", it:
                return f"[{self.type(it)}]"
            case "array", it:
                return f"[{self.type(it['type'])}; {it['len']}]"
            case "borrowed_ref", it:
                prefix = f"{it['lifetime']} " if it["lifetime"] else ""
                return f"&{prefix}{'mut ' * it['is_mutable']}{self.type(it['type'])}"
            case "raw_pointer", it:
                return (
                    f"*{'mut' if it['is_mutable'] else 'const'} {self.type(it['type'])}"
                )
            case "trait_bound", it:
                return ("?" if it["modifier"] == "maybe" else "") + self.path(
                    it["trait"]
                )
            case "impl_trait", it:
                return f"(impl {self.types(it, ' + ')})"
            case "dyn_trait", it:
                bounds = [self.path(bound["trait"]) for bound in it["traits"]]
                return f"(dyn {' + '.join(filter(None, [*bounds, it['lifetime']]))})"
            case "qualified_path", it:
                return f"{self.type(it['self_type'])}::{it['name']}"
            case "function_pointer", it:
                inputs = self.types(given for _, given in it["sig"]["inputs"])
                return (
                    f"{qualifiers(it)}fn({inputs}) -> {self.type(it['sig']['output'])}"
                )
        return "_"

    def generics(self, *lists: Any) -> tuple[str, str]:
        """The parameters, and the where clause."""
        names, clauses = [], []
        for parameter in (it for generics in lists for it in generics["params"]):
            name, (kind, it) = parameter["name"], kind_of(parameter["kind"])
            if kind == "const":
                names.append(f"const {name}: {self.type(it['type'])}")
            elif not it.get("is_synthetic"):
                bounds = self.types(it.get("bounds", []), " + ")
                names.append(f"{name}: {bounds}" if bounds else name)
        for clause in (it for generics in lists for it in generics["where_predicates"]):
            if it := clause.get("bound_predicate"):
                clauses.append(
                    f"{self.type(it['type'])}: {self.types(it['bounds'], ' + ')}"
                )
        names.sort(key=lambda name: name[0] != "'")
        parameters = f"<{', '.join(names)}>" if names else ""
        return parameters, f" where {', '.join(clauses)}" if clauses else ""


def qualifiers(function: Any) -> str:
    header = function["header"]
    abi = "" if header["abi"] == "Rust" else 'extern "C" '
    return f"unsafe {abi}" if header["is_unsafe"] else abi
