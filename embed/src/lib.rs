//! Puts `libfarmem.so` inside an executable, because `cargo install` copies nothing else.
//!
//! Stable Cargo cannot name another package's shared library, and a nested build would compile the
//! runtime twice. So the `farmem` package depends on the preload crate, which one compiler run emits
//! as both an rlib and a shared library, side by side. The rlib is never linked. Its path is on the
//! command line of the compiler that this macro runs in, and leads to the library.

use proc_macro::TokenStream;
use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;

/// How `--extern` introduces the preload crate.
const DEPENDENCY: &str = "libfarmem=";

/// Expands to an `Option<(&str, &[u8])>`: a name for this build of the library, and its contents.
/// It is `None` where nothing is linked, as under `cargo check`.
#[proc_macro]
pub fn library(_: TokenStream) -> TokenStream {
    let expansion = match rlib().map(|rlib| rlib.with_extension("so")) {
        None => "None".to_owned(),
        Some(path) => match std::fs::read(&path) {
            Ok(contents) => {
                let mut hasher = DefaultHasher::new();
                hasher.write(&contents);
                let name = format!("{}-{:016x}", env!("CARGO_PKG_VERSION"), hasher.finish());
                format!("Some(({name:?}, include_bytes!({path:?})))")
            }
            Err(error) => format!("compile_error!({:?})", format!("{}: {error}", path.display())),
        },
    };
    expansion.parse().expect("an expression")
}

fn rlib() -> Option<PathBuf> {
    // Cargo moves a very long command line into a file, one argument a line.
    let expand = |argument: String| match argument.strip_prefix('@') {
        Some(file) => {
            std::fs::read_to_string(file).unwrap_or_default().lines().map(str::to_owned).collect()
        }
        None => vec![argument],
    };
    let arguments = std::env::args_os().filter_map(|it| it.into_string().ok()).flat_map(expand);
    let mut paths = arguments.filter_map(|it| it.strip_prefix(DEPENDENCY).map(PathBuf::from));
    std::path::absolute(paths.find(|path| path.extension() == Some("rlib".as_ref()))?).ok()
}
