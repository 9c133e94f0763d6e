#!/usr/bin/env bash
# Install; train on a known target and show its error budget; train on the built-in text and print samples.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh
.venv/bin/ddiff train
.venv/bin/ddiff train data=text data.length=64 model.convolution=5 train.steps=500
