import os

if os.environ.get("TRITON_INTERPRET") != "1":  # It is read when Triton is imported.
    collect_ignore_glob = ["test_*.py"]
