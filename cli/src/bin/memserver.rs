//! The `memserver` command.

fn main() -> std::process::ExitCode {
    farmem_memserver::main()
}
