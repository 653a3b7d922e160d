//! Lines as people write them.

use super::*;

/// The column is that of the `^` in `marker`.
fn address(line: &str, marker: &str, write: bool) -> Option<String> {
    let column = marker.find('^').map_or(0, |at| at + 1);
    target(line, column.try_into().unwrap(), write).map(|target| target.address)
}

#[test]
fn finds_the_only_access() {
    let cases = [
        ("sum += rows[i].price * 2; // see table[0]", "&rows[i].price"),
        ("total += self.rows[i as usize % v.len()];", "&self.rows[i as usize % v.len()]"),
        ("return node->next;", "&node->next"),
        ("x = *(volatile char *)(base + at);", "(volatile char *)(base + at)"),
        ("x = *(long *)p;", "(long *)p"),
        ("x = ((volatile char *)p)[i * 2];", "&((volatile char *)p)[i * 2]"),
        ("x += unsafe { ptr::read_volatile(&v[i]) };", "&v[i]"),
        ("sum += *p++ * scale;", "p"),
        ("sum += gain*weights[i];", "&weights[i]"),
        ("return *p;", "p"),
        ("let x = unsafe { base.add(i).read_volatile() };", "base.add(i)"),
        ("printf(\"a[%d]\", /* b[1] */ c[2]);", "&c[2]"),
    ];
    for (line, expected) in cases {
        assert_eq!(address(line, "", false).as_deref(), Some(expected), "{line}");
    }
}

#[test]
fn the_column_or_the_assignment_decides_between_several() {
    let line = "out[i] += table[keys[i]];";
    assert_eq!(address(line, "               ^", false).unwrap(), "&table[keys[i]]");
    assert_eq!(address(line, "                    ^", false).unwrap(), "&keys[i]");
    assert_eq!(address(line, "", true).unwrap(), "&out[i]");
    assert_eq!(address(line, "", false), None);
}

#[test]
fn a_fault_on_a_field_is_not_blamed_on_a_pointer_beside_it() {
    let line = "if item.key == *key {";
    assert_eq!(address(line, "   ^", false), None);
    assert_eq!(address(line, "               ^", false).unwrap(), "key");
}

#[test]
fn takes_the_buffer_and_length_of_a_libc_call() {
    let line = "memcpy(to + at(i), &from[j], sizeof(struct row));";
    let expected = Target {
        address: "&from[j]".into(),
        size: Some("sizeof(struct row)".into()),
        assigned: false,
    };
    assert_eq!(target(line, 1, false), Some(expected));
    assert_eq!(target(line, 1, true), None);
}

#[test]
fn never_repeats_a_side_effect() {
    for line in [
        "x = a[rand() % n];",
        "x = a[i++];",
        "x = *(*next)(1);",
        "x = a[i += 2];",
        "x = a[next!()];",
        "x = pop()->value;",
    ] {
        assert_eq!(address(line, "", false), None, "{line}");
    }
}

#[test]
fn survives_broken_lines() {
    for line in
        ["", "a[", "]]((", "*", "p->", "é[é]", "\"a[1]", "memcpy(", "memcpy()", "a.", "/*/", "a::"]
    {
        assert!(address(line, "^", true).is_none_or(|address| address == "&p->"), "{line}");
    }
}
