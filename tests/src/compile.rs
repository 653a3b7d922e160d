//! Compiles C and C++ programs, once for each version of their sources and flags.

use crate::locate::{repository, target_dir};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

const FLAGS: [&str; 6] = ["-O2", "-g", "-Wall", "-Wextra", "-Werror", "-pthread"];

/// `tests/programs/NAME.c`, compiled with the usual flags.
pub fn c_program(name: &str) -> PathBuf {
    Compile::new(format!("{name}.c")).build()
}

/// A compilation with flags of its own. `farmem.h` is on the include path.
#[derive(Clone, Debug)]
pub struct Compile {
    source: PathBuf,
    flags: Vec<OsString>,
    compiler: Option<&'static str>,
}

impl Compile {
    /// Compiles `source`, which is absolute or relative to `tests/programs`, as C if it ends in
    /// `.c` and as C++ otherwise.
    pub fn new(source: impl AsRef<Path>) -> Self {
        let source = repository().join("tests/programs").join(source);
        Self { source, flags: Vec::new(), compiler: None }
    }

    /// Names a compiler other than the system's.
    #[must_use]
    pub fn compiler(mut self, name: &'static str) -> Self {
        self.compiler = Some(name);
        self
    }

    /// Adds flags, which come last and so may name libraries.
    #[must_use]
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.as_ref().to_owned()));
        self
    }

    /// Returns the executable, whose file name is the source's stem.
    pub fn build(&self) -> PathBuf {
        let name = self.source.file_stem().expect("a source file has a name");
        let version = format!("{:016x}", self.fingerprint());
        // A guest sees the checkout read-only.
        let caches = [target_dir(), std::env::temp_dir()];
        let caches = caches.map(|root| root.join("farmem-programs").join(&version));
        if let Some(built) = caches.iter().map(|cache| cache.join(name)).find(|path| path.exists())
        {
            return built;
        }
        let usable = |cache: &PathBuf| {
            fs::create_dir_all(cache).and_then(|()| tempfile::tempdir_in(cache)).ok()
        };
        let draft_dir = caches.iter().find_map(usable).expect("a writable directory");
        let (draft, built) = (draft_dir.path().join(name), draft_dir.path().with_file_name(name));
        self.compile(&draft);
        // A link never replaces the file of a test that got there first and is running it.
        _ = fs::hard_link(&draft, &built);
        built
    }

    fn compile(&self, output: &Path) {
        let compiler = if self.source.extension() == Some("c".as_ref()) { "cc" } else { "c++" };
        let mut command = Command::new(self.compiler.unwrap_or(compiler));
        command.args(FLAGS).arg("-I").arg(include_dir()).arg(&self.source);
        command.arg("-o").arg(output).args(&self.flags);
        let done = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        assert!(done.status.success(), "{command:?}\n{}", String::from_utf8_lossy(&done.stderr));
    }

    fn fingerprint(&self) -> u64 {
        let directories = [self.source.with_file_name(""), include_dir()];
        let mut inputs: Vec<_> = (directories.iter().flat_map(fs::read_dir).flatten().flatten())
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|it| it == "h" || it == "hpp"))
            .collect();
        inputs.sort();
        inputs.push(self.source.clone());
        let mut hasher = DefaultHasher::new();
        (FLAGS, &self.flags, &self.source, self.compiler).hash(&mut hasher);
        for input in inputs {
            let text = fs::read(&input);
            text.unwrap_or_else(|error| panic!("{}: {error}", input.display())).hash(&mut hasher);
        }
        hasher.finish()
    }
}

fn include_dir() -> PathBuf {
    repository().join("hints/include")
}
