import os
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_a_truncated_program_is_replaced(tmp_path):
    code = "import jax, pujax as pj; pj.cache_compilations(); print(jax.jit(lambda x: 2 * x)(21))"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}

    def run():
        settings = {"env": environment | {"PUJAX_CACHE_DIR": str(tmp_path)}, "capture_output": True}
        return subprocess.run([sys.executable, "-c", code], check=True, **settings)

    run()
    (program,) = tmp_path.glob("*-cache")
    program.write_bytes(half := program.read_bytes()[: program.stat().st_size // 2])
    (other := tmp_path / "someone-elses-cache").write_text("kept")
    result = run()
    assert (result.stdout.strip(), b"cache" in result.stderr) == (b"42", False)
    assert program.stat().st_size > 1.5 * len(half)
    assert other.exists()
