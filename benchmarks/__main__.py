"""`python -m benchmarks [NAME ...]`: each in a process of its own. Exits 1 if a figure is worse than the manual's."""

import subprocess
import sys

NAMES = [
    "start",
    "engine",
    "daemon",
    "scale",
    "maneuver",
    "association",
    "harbour",
    "alerts",
    "picture",
    "archive",
    "auto",
    "nonlinear",
    "filters",
    "files",
    "bridges",
    "console",
    "cluster",
]

if unknown := [name for name in sys.argv[1:] if name not in NAMES]:
    sys.exit(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")

failed = False
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    code = f"from benchmarks import harness, {name}; raise SystemExit(not harness.report({name}.figures()))"
    failed |= subprocess.run([sys.executable, "-c", code]).returncode != 0
sys.exit(failed)
