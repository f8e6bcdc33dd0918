fn main() -> std::process::ExitCode {
    wisp_mirror::main()
}
