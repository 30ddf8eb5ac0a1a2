//! The `cbtd` command.

fn main() -> std::process::ExitCode {
    cbtd::cli::main()
}
