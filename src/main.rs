fn main() -> std::process::ExitCode {
    skerrydb::run(std::env::args_os().skip(1))
}
