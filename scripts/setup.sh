#!/usr/bin/env bash
# Create .venv in the checkout and install ddiff there, with the tested PyTorch. Argument: extras, such as test.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --requirement constraints.txt
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".${1:+[$1]}"
