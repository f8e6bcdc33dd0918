#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    wisp_mirror::fuzzing::log(input);
});
