"""Rust items that compile only while a public item keeps its released form."""

from collections.abc import Iterator
from typing import Any

from rustdoc import Crate, kind_of, qualifiers

UNSTABLE_TRAITS = {"Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone"}


def call(crate: Crate, path: str, function: Any, *outer: Any) -> str:
    parameters, clause = crate.generics(*outer, function["generics"])
    inputs = [crate.type(given) for _, given in function["sig"]["inputs"]]
    declared = ", ".join(f"a{n}: {given}" for n, given in enumerate(inputs))
    body = f"{path}({', '.join(f'a{n}' for n in range(len(inputs)))})"
    body = f"unsafe {{ {body} }}" if function["header"]["is_unsafe"] else body
    output = crate.type(function["sig"]["output"])
    output = "_" if "(impl " in output or output == "!" else output
    return f"fn f{parameters}({declared}){clause} {{ let _: {output} = {body}; }}"


def pattern(crate: Crate, path: str, item: Any, shape: Any) -> tuple[str, str]:
    """A pattern that names every field, and statements that check their types."""
    kind, it = kind_of(shape)
    numbers = (it if kind == "tuple" else it["fields"]) if it else []
    fields = [crate.item(number) for number in numbers if number is not None]
    is_open = "non_exhaustive" in item["attrs"] or None in numbers
    is_open |= isinstance(it, dict) and it["has_stripped_fields"]
    names = [f"{field['name']}: f{n}" for n, field in enumerate(fields)] + [
        ".."
    ] * is_open
    types = [crate.type(field["inner"]["struct_field"]) for field in fields]
    checks = "".join(f"let _: &{given} = f{n}; " for n, given in enumerate(types))
    return f"{path} {{ {', '.join(names)} }}", checks


def type_checks(crate: Crate, path: str, item: Any) -> Iterator[str]:
    kind, it = kind_of(item["inner"])
    if kind == "struct":
        arms = [pattern(crate, path, item, it["kind"])]
    else:
        arms = [
            pattern(
                crate, f"{path}::{case['name']}", case, case["inner"]["variant"]["kind"]
            )
            for case in map(crate.item, it["variants"])
        ]
        arms += [("_", "")] * ("non_exhaustive" in item["attrs"])
    names = [parameter["name"] for parameter in it["generics"]["params"]]
    own = f"{path}<{', '.join(names)}>" if names else path
    parameters, clause = crate.generics(it["generics"])
    body = " ".join(f"{case} => {{ {checks}}}" for case, checks in arms)
    if body != f"{path} {{ .. }} => {{ }}":
        yield f"fn f{parameters}(it: &{own}){clause} {{ match it {{ {body} }} }}"

    traits = []
    for block in (crate.item(number)["inner"]["impl"] for number in it["impls"]):
        crate.own = crate.type(block["for"])
        if not block["trait"]:
            for member in map(crate.item, block["items"]):
                yield from checks_of(
                    crate, f"<{crate.own}>::{member['name']}", member, block
                )
        elif not (
            block["blanket_impl"] or block["is_negative"] or block["generics"]["params"]
        ):
            trait = crate.path(block["trait"])
            is_std = trait.startswith(("std::", "farmem")) or "::" not in trait
            if (
                is_std
                and crate.own == own
                and trait.split("::")[-1] not in UNSTABLE_TRAITS
            ):
                traits.append(trait.replace("&str", "&'static str"))
    # A private field decides these, and nothing in farmem catches a panic.
    traits = [trait for trait in traits if "UnwindSafe" not in trait]
    if traits:
        yield f"fn f() where {own}: {' + '.join(sorted(traits))} {{}}"


def trait_checks(crate: Crate, path: str, it: Any) -> Iterator[str]:
    required = []
    for member in map(crate.item, it["items"]):
        if function := member["inner"].get("function"):
            crate.own = "Own"
            bound = {"params": [{"name": f"Own: {path}", "kind": {"type": {}}}]}
            method = f"<Own as {path}>::{member['name']}"
            yield call(crate, method, function, bound | {"where_predicates": []})
            if not function["has_body"]:
                crate.own = "Self"
                parameters, clause = crate.generics(function["generics"])
                inputs = ", ".join(
                    f"{name}: {crate.type(given)}"
                    for name, given in function["sig"]["inputs"]
                )
                head = (
                    f"{qualifiers(function)}fn {member['name']}{parameters}({inputs})"
                )
                output = crate.type(function["sig"]["output"])
                required.append(f"{head} -> {output}{clause} {{ loop {{}} }}")
    block = (
        f"{'unsafe ' * it['is_unsafe']}impl {path} for Own {{ {' '.join(required)} }}"
    )
    yield f"#[derive(Clone, Copy, Debug, Default)] struct Own; {block}"


def checks_of(crate: Crate, path: str, item: Any, block: Any = None) -> Iterator[str]:
    """Statements of which each must compile."""
    match kind_of(item["inner"] if item else "foreign"):
        case "function", it:
            yield call(crate, path, it, *[block["generics"]] if block else [])
        case "constant" | "assoc_const" | "static", it:
            yield f"fn f() {{ let _: &{crate.type(it['type'])} = &{path}; }}"
        case "struct" | "enum", _:
            yield f"use {path};"
            yield from type_checks(crate, path, item)
        case "trait", it:
            yield from trait_checks(crate, path, it)
        case _:
            yield f"use {path};"
