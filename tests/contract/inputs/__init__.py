"""A corpus of small inputs, one for each form that the manual promises. See README.md."""

from . import binary_cases, id_cases, sql_cases, storage_cases, text_cases, time_cases

CASES = {
    f"{prefix}/{name}": case
    for prefix, module in {
        "text": text_cases,
        "binary": binary_cases,
        "ids": id_cases,
        "times": time_cases,
        "sql": sql_cases,
        "storage": storage_cases,
    }.items()
    for name, case in module.CASES.items()
}
