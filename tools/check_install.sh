#!/usr/bin/env bash
# Install jaxqr, with no extras, in a new environment outside the checkout, and run the main job.
# Usage: tools/check_install.sh [REQUIREMENT]. By default it builds a wheel and installs that.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export JAXQR_CACHE_DIR=$scratch/cache PIP_DISABLE_PIP_VERSION_CHECK=1

"${PYTHON:-python3}" -m venv env
if [ $# -eq 0 ]; then
    env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$root"
    set -- wheels/jaxqr-*.whl
fi
env/bin/pip install --quiet --no-compile "$1"

env/bin/python -c 'import jaxqr; jaxqr.simulate.ma_koenker(2000).data.to_csv("data.csv", index=False)'
env/bin/jaxqr --version
env/bin/jaxqr control-variate data.csv "y ~ x + [d ~ z]" --model scale --output out.csv --plot out.png
test -s out.png

env/bin/python - <<'PYTHON'
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxqr

assert Path(jaxqr.__file__).is_relative_to(sys.prefix)
assert Path(jaxqr.__file__).with_name("py.typed").exists()
assert all(getattr(jaxqr, name) for name in jaxqr.__all__)

design = jaxqr.simulate.ma_koenker(2000)
jaxqr.control_variate(design.formula, design.data, model="scale").save("fit.jaxqr")
table = jaxqr.load("fit.jaxqr").tidy()
np.testing.assert_allclose(table.estimate, pd.read_csv("out.csv").estimate, rtol=1e-6)
rows = table.query("term == 'd'")
assert (abs(rows.estimate - design.effect(rows.tau1, rows.tau2)) < 4 * rows.std_error).all()
print("The installed package recovers the true surface.")
PYTHON
