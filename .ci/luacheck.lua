std = "min"
read_globals = {
    "Address", "DissectorTable", "Field", "Pref", "Proto", "ProtoExpert", "ProtoField", "UInt64",
    "base", "expert", "register_postdissector", "report_failure",
}
