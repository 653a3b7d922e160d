//! Writes manual pages and shell completions under a prefix: `manuals PREFIX`.

use clap_complete::Shell;
use std::fs;
use std::io;
use std::path::PathBuf;

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "share/bash-completion/completions", "NAME"),
    (Shell::Zsh, "share/zsh/vendor-completions", "_NAME"),
    (Shell::Fish, "share/fish/vendor_completions.d", "NAME.fish"),
];

fn main() -> io::Result<()> {
    let prefix = std::env::args_os().nth(1).map(PathBuf::from);
    let prefix = prefix.ok_or_else(|| io::Error::other("usage: manuals PREFIX"))?;
    let directory = |name| fs::create_dir_all(prefix.join(name)).map(|()| prefix.join(name));
    for mut command in
        [farmem_cli::command(), farmem_memserver::command(), farmem_fltrace::command()]
    {
        clap_mangen::generate_to(command.clone(), directory("share/man/man1")?)?;
        let name = command.get_name().to_owned();
        for (shell, place, pattern) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            fs::write(directory(place)?.join(pattern.replace("NAME", &name)), script)?;
        }
    }
    Ok(())
}
