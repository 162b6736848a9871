import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pujax as pj
from pujax.core.display import Grid, format_number, report
from tests.storage.examples import EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_prints_in_any_state(name):
    model = EXAMPLES[name]
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), model)
    shown = [
        repr(x) for x in (model, batch, jax.tree.map(np.shape, model), jax.tree.map(lambda _: None, model))
    ]
    jax.eval_shape(lambda traced: shown.append(repr(traced)), model)
    assert all(text.startswith(f"{type(model).__name__}(") for text in shown)
    assert "f64[" not in shown[0]
    assert max(map(len, shown[0].splitlines())) <= 110
    assert type(model).__name__ in batch._repr_html_()


def test_a_model_prints_as_its_constructor_call():
    model = pj.PUCopula(pj.Gamma(10.0), pj.Comonotone(2))
    assert repr(model) == str(model) == "PUCopula(partitions=Gamma(a=10), driver=Comonotone(dim=2))"
    assert repr(pj.Gaussian(np.eye(19))) == "Gaussian(corr=<array 19 × 19>)"
    assert "… 110 more …" in repr(pj.Joint(pj.Independence(114), pj.margins.Normal()))


def test_names_are_escaped():
    joint = pj.Joint(pj.Independence(2), pj.margins.Normal(), columns=["<script>", "\x1b[2J"])
    table = report("<b>", Grid(["<i>"], [[name] for name in joint.columns]), "<u>")
    for html in (joint._repr_html_(), table._repr_html_()):
        assert "&lt;script&gt;" in html
        assert not any(tag in html for tag in ("<script>", "<b>", "<i>", "<u>"))
    assert "\x1b" not in repr(joint) + table


def test_a_report_is_aligned_text_that_pickles():
    table = report("Title", Grid(["name", "x", "ok"], [["a", 2833.14, True], ["long", jnp.array(0.5), None]]))
    assert table == "Title\n\nname        x   ok\na     2,833.1  yes\nlong      0.5"
    assert pickle.loads(pickle.dumps(table)).html == table.html


def test_numbers_keep_their_whole_digits():
    assert [format_number(x) for x in (1234567.8, 0.815041, 1e-9, 20)] == [
        "1,234,568",
        "0.81504",
        "1e-09",
        "20",
    ]
