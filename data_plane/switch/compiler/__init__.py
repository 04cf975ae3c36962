"""From BMv2's JSON to machine code, by way of LLVM. Nothing here knows our P4 program."""
