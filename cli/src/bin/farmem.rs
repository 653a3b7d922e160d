//! The `farmem` command.

fn main() -> std::process::ExitCode {
    farmem_launch::library::carry(farmem_embed::library!());
    farmem_cli::main()
}
