"""Compute the suite's reference values again, and exit with 1 if one differs."""

from renewal.validation.references._table import regenerated

if __name__ == "__main__":
    rows = list(regenerated())
    for case, name, held, found, agrees in rows:
        print(f"{'ok' if agrees else 'FAIL':5}{case:32}{name:32}{held:<24.16g}{found:.16g}")
    raise SystemExit(not all(row.agrees for row in rows))
