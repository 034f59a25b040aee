import copy
import dataclasses
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpe_gym import Allocation, Instance, check_feasible, evaluate
from dpe_gym.model.allocation import RATIOS
from dpe_gym.support import fast_math
from tests.helpers import REFERENCE_CASES, random_allocation, sample, wide_instance

PAIR = Instance(gain=[[1e-11, 1e-12], [1e-13, 1e-12]], data_bits=[8e6, 4e6])
HALVES = Allocation([0, 0], *np.full((6, 2), 0.5))


@pytest.mark.parametrize("which", ["sample", "best"])
@pytest.mark.parametrize("case", REFERENCE_CASES, ids=lambda case: case["kind"])
def test_reference_values(case, which):
    result = evaluate(Instance.from_dict(case["instance"]), Allocation.from_dict(case[which]["allocation"]))
    assert result.local_dpe == pytest.approx(case[which]["local_dpe"], rel=1e-12)
    assert result.server_dpe == pytest.approx(case[which]["server_dpe"], rel=1e-12)
    assert result.dpe == result.local_dpe + result.server_dpe


def test_one_user_on_one_server_by_hand():
    result = evaluate(Instance(gain=[[1e-12]], data_bits=8e6), Allocation([0], *np.full((6, 1), 0.5)))
    rate = 5e6 * math.log2(1 + 1e-12 * 0.1 / (10**-19.4 * 5e6))
    assert result.rate_bps[0] == pytest.approx(rate)
    assert result.server_delay_s[0] == pytest.approx(4e6 / rate + 4e6 * (279.62 + 737.5) / 5e9)
    assert result.server_energy_j[0] == pytest.approx(
        0.1 * 4e6 / rate + 1e-27 * 4e6 * (279.62 + 737.5) * 5e9**2
    )
    assert result.local_delay_s[0] == pytest.approx(4e6 * 279.62 / 5e8)
    assert result.local_energy_j[0] == pytest.approx(1e-27 * 4e6 * 279.62 * 5e8**2)


@pytest.mark.parametrize("ratio", RATIOS)
def test_a_zero_ratio_makes_its_term_exactly_zero(ratio):
    result = evaluate(PAIR, dataclasses.replace(HALVES, **{ratio: [0, 0]}))
    assert (result.local_dpe == 0, result.server_dpe == 0) == (ratio == "user_cpu", ratio != "user_cpu")
    assert all(np.isfinite(value).all() for value in vars(result).values())


@pytest.mark.parametrize("field", ["gain", "data_bits"])
def test_no_link_or_no_data_gives_no_server_term(field):
    assert evaluate(dataclasses.replace(PAIR, **{field: getattr(PAIR, field) * 0}), HALVES).server_dpe == 0


@given(st.integers(0, 10**6))
def test_the_order_of_users_does_not_matter(seed):
    instance, rng = sample("mixed", seed), np.random.default_rng(seed)
    allocation, order = random_allocation(instance, rng), rng.permutation(30)
    shuffled = dataclasses.replace(instance, gain=instance.gain[order], data_bits=instance.data_bits[order])
    moved = Allocation(**{name: value[order] for name, value in vars(allocation).items()})
    assert evaluate(shuffled, moved).dpe == pytest.approx(evaluate(instance, allocation).dpe, rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"server": [0, 2]}, r"server\[1\] is 2"),
        ({"offload": [0.5, 1.0]}, "max_offload"),
        ({"bandwidth": [0.6, 0.5]}, "bandwidth shares on server 0 sum to 1.1"),
        ({"server_cpu": [0.6, 0.5]}, "server_cpu shares on server 0"),
        ({"power": [0.5, 1.5]}, r"power\[1\] is 1.5"),
        ({"split": [np.nan, 0.5]}, r"split\[0\] is nan"),
        ({"user_cpu": [0.5]}, "user_cpu has shape"),
        ({"server": [0, 0.5]}, "whole number"),
    ],
)
def test_a_violated_constraint_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        check_feasible(PAIR, dataclasses.replace(HALVES, **change))


@pytest.mark.parametrize(
    "change",
    [
        {"gain": [[np.nan, 1], [1, 1]]},
        {"gain": [1e-12, 1e-12]},
        {"gain": [[1, 1], [1]]},
        {"data_bits": -1},
        {"bandwidth_hz": [1e6] * 3},
        {"bandwidth_hz": "wide"},
        {"delay_weight": 0},
        {"max_offload": 1},
        {"bandwith_hz": 1e6},
    ],
    ids=str,
)
def test_a_bad_field_is_refused_by_name(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Instance.from_dict(PAIR.to_dict() | change)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format is 2"):
        Instance.from_dict(PAIR.to_dict() | {"format": 2})


@pytest.mark.parametrize("instance", [wide_instance(1), sample("mixed")], ids=["wide", "mixed"])
def test_records_survive_json_and_copies_and_stay_immutable(instance):
    for record in (instance, random_allocation(instance, np.random.default_rng(0))):
        twins = (
            type(record).from_dict(json.loads(json.dumps(record.to_dict()))),
            copy.deepcopy(record),
            pickle.loads(pickle.dumps(record)),
        )
        for twin in twins:
            assert twin == record
            assert not any(
                value.flags.writeable for value in vars(twin).values() if isinstance(value, np.ndarray)
            )


@pytest.mark.parametrize(("name", "highest"), [("log", 690), ("log1p", 690), ("expm1", 4)])
def test_elementary_functions_match_the_c_library(name, highest):
    points = np.exp(np.random.default_rng(0).uniform(-60, highest, 3000))
    found = [getattr(fast_math, name)(point) for point in points]
    np.testing.assert_allclose(found, getattr(np, name)(points), rtol=2e-14)


def test_import_loads_no_heavy_library():
    code = "import sys, dpe_gym; print({'torch', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_other_elementary_functions():
    values = np.random.default_rng(0).uniform(-80, 80, 500)
    assert [fast_math.exp(value) for value in 8 * values] == pytest.approx(np.exp(8 * values), rel=1e-12)
    singles = np.exp(values).astype(np.float32)
    assert [fast_math.log_single(value) for value in singles] == pytest.approx(values, abs=2e-5)
