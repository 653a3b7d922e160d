//! Whose code a frame is. A fault is charged to the innermost frame that the developer can edit.

use std::path::Path;

use super::python;

const RUNTIME_MODULES: [&str; 12] = [
    "libc.so",
    "libc-2",
    "ld-linux",
    "libm.so",
    "libmvec.so",
    "libpthread",
    "libgcc_s",
    "libstdc++",
    "libc++",
    "libstd-",
    "libfarmem.so",
    "[vdso]",
];
const STANDARD_SOURCES: [&str; 9] = [
    "/rustc/",
    "/rust/deps/",
    "/lib/rustlib/",
    "/include/c++/",
    "/lib/gcc/",
    "/lib/clang/",
    "/usr/include/x86_64-linux-gnu/",
    "/farmem.h",
    "/farmem_green.h",
];
/// Names tell where there are no lines.
const STANDARD_NAMES: [&str; 8] = [
    "std::",
    "core::",
    "alloc::",
    "hashbrown::",
    "__gnu_cxx::",
    "__rust",
    "_rjem_",
    "farmem_runtime::",
];
const INSTALLED_MODULES: [&str; 4] = ["/usr/lib/", "/usr/lib64/", "/lib/", "/lib64/"];
const INSTALLED_SOURCES: [&str; 4] =
    ["/usr/include/", "/usr/local/include/", "/registry/src/", "/.cargo/git/"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Application,
    /// A library that was installed, or a crate that was downloaded.
    Dependency,
    /// libc, the standard library of C++ or Rust, or farmem.
    Standard,
}

impl Origin {
    /// `skipped` are the user's own marks of library code.
    pub fn of(module: &Path, file: Option<&str>, function: &str, skipped: &[String]) -> Self {
        let name = module.file_name().unwrap_or_default().to_string_lossy();
        let in_file =
            |marks: &[&str]| file.is_some_and(|file| marks.iter().any(|mark| file.contains(mark)));
        let starts = |text: &str, marks: &[&str]| marks.iter().any(|mark| text.starts_with(mark));
        let standard_source = match file {
            Some(_) => in_file(&STANDARD_SOURCES),
            None => starts(bare_name(function), &STANDARD_NAMES),
        };
        let skips =
            |mark: &String| in_file(&[mark]) || function.contains(mark) || name.contains(mark);
        let installed =
            name.contains(".so") && starts(&module.to_string_lossy(), &INSTALLED_MODULES);
        let standard_source = standard_source || python::is_interpreter(module);
        if standard_source || starts(&name, &RUNTIME_MODULES) || skipped.iter().any(skips) {
            Self::Standard
        } else if installed || in_file(&INSTALLED_SOURCES) {
            Self::Dependency
        } else {
            python::origin(module).unwrap_or(Self::Application)
        }
    }
}

/// A name without the `<` of a Rust trait method, or the plain return type of a C++ template.
fn bare_name(function: &str) -> &str {
    let head = function.split(['<', '(']).next().unwrap_or_default();
    function[head.rfind(' ').map_or(0, |space| space + 1)..].trim_start_matches('<')
}

#[cfg(test)]
mod tests {
    use super::Origin::*;
    use super::*;

    #[test]
    fn tells_the_application_from_what_it_uses() {
        let cases = [
            ("/srv/app", Some("/src/app/main.cc"), "main", Application),
            (
                "/srv/app",
                Some("/src/app/main.rs"),
                "<alloc::vec::Vec<u8> as app::Scan>::scan",
                Application,
            ),
            ("/srv/app", None, "app::run(std::vector<int>)", Application),
            ("/srv/libcache.so", None, "lookup", Application),
            ("/srv/app", Some("/usr/include/c++/12/bits/stl_algo.h"), "sort", Standard),
            ("/srv/app", Some("/rustc/5980/library/core/src/ptr/mod.rs"), "read", Standard),
            ("/srv/app", None, "void std::__sort<int*>(int*, int*)", Standard),
            ("/srv/app", None, "<alloc::vec::Vec<T> as core::clone::Clone>::clone", Standard),
            ("/usr/lib/libc.so.6", Some("./string/memmove.S"), "memmove", Standard),
            ("/srv/app", Some("/src/include/farmem_green.h"), "farmem_yield", Standard),
            ("/usr/lib/libz.so.1", None, "deflate", Dependency),
            ("/srv/app", Some("/home/a/.cargo/registry/src/x/memchr/lib.rs"), "find", Dependency),
            ("/srv/app", Some("/src/app/vendor/map.h"), "get", Standard),
        ];
        for (module, file, function, origin) in cases {
            assert_eq!(
                Origin::of(module.as_ref(), file, function, &["vendor/".into()]),
                origin,
                "{function}"
            );
        }
    }
}
