"""Logs of tasks: what is read from them, and which of their tasks a workload replays."""

import json
import pickle

import numpy as np
import pytest

from dpe_gym import Scenario, load_scenario
from dpe_gym.envs.tasks.observation import scales_of
from dpe_gym.model.record import portable_digest
from dpe_gym.readers.loading import read_scenario
from dpe_gym.scenarios.draws import TEST_SEED, VALIDATION_SEED
from dpe_gym.scenarios.parameters import is_too_short_to_split


@pytest.fixture
def load(tmp_path):
    def load(text, **fields):
        (tmp_path / "log.csv").write_text(text)
        return load_scenario("sensors", tasks_file=tmp_path / "log.csv", **fields)

    return load


def long_log(late_factor=1):
    """A task every 10 s, from three users in turn. Its size tells its time."""
    rows = [f"{10 * k},u{k % 3},{(k + 1) * (late_factor if k >= 400 else 1)}" for k in range(600)]
    return "\n".join(["time,user,bits", *rows])


def test_a_simulators_log_needs_only_its_size_unit(tmp_path):
    (tmp_path / "log.csv").write_text(
        "TaskName,GenerationTime,TaskID,TaskSize,CyclesPerBit,TransBitRate,DDL,SrcName\n"
        "t0,50.0,0,20,800,30,60,n12\nt1,5.0,1,35,500,10,70,n3\n"
    )
    (tmp_path / "mine.toml").write_text('preset = "commute"\ntasks_file = "log.csv"\nsize_unit = "kbit"\n')
    scenario, (note,) = read_scenario(tmp_path / "mine.toml")
    workload = scenario.sample_workload(0)
    assert workload.arrival_s.tolist() == [0, 45] and workload.data_bits.tolist() == [35e3, 20e3]
    assert workload.cycles_per_bit.tolist() == [500, 800] and workload.deadline_s.tolist() == [70, 60]
    assert workload.user_names == ("n3", "n12") and workload.user.tolist() == [0, 1]
    assert "size from TaskSize in kbit" in note and "not used: TaskName, TaskID, TransBitRate" in note


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("arrival_s,data_bits,cycles_per_bit,deadline_s\n0,8000,100,2\n1.5,12000,50,2", {}),
        ("Time (ms),Size (kB),CPU cycles (M),Deadline [ms]\n0,1,0.8,2000\n1500,1.5,0.6,2000", {}),
        ("submit_time,start_time,bytes,Mcycles,ddl\n0,7,1000,0.8,2\n1.5,8,1500,0.6,2", {}),
        ("t,InputSizeKB,cycles (cycles/byte),max_delay_ms\n0,1,800,2000\n1.5,1.5,400,2000", {}),
        ("t,bytes,CPU_cycles_per_byte,ddl\n0,1000,800,2\n1.5,1500,400,2", {}),
        ("t,bytes,kcycles_per_bit,ddl\n0,1000,0.1,2\n1.5,1500,0.05,2", {"columns": "cycles=3"}),
        ("t,bytes,Gcycles/MB,ddl\n0,1000,0.8,2\n1.5,1500,0.4,2", {}),
        ("My tasks;;;\nt;size;cycles;deadline\n0;1 kB;800000;2 s\n1,5;1,5 kB;0,6 Mcycles;2000 ms\n;;;", {}),
        ("t,size_kb,cpu_cycles,ddl\n1709622001.5,12,6e5,2\n1709622000,8,8e5,2", {"size_unit": "kbit"}),
        ("date,time,bits,cycles,ddl\n25.03.2024,23:59:59,8e3,8e5,2\n26.03.2024,00:00:00.5,12e3,6e5,2", {}),
        ("date,bits,cycles,ddl\n2024-03-05T07:00:00Z,8e3,8e5,2\n2024-03-05T08:00:01.5+01:00,12e3,6e5,2", {}),
        ("# t size\uff08kB\uff09 cycles ddl\n0.0e+00 1e0 8e5 2\n1.5e+00 1.5e0 6e5 2", {}),
        ("wann,L (kbit),cycles,ddl\n0,8,8e5,2\n1.5,12,6e5,2", {"columns": {"time": "wann", "size": 2}}),
        (
            "0 1 100 2\n1.5 1.5 50 2",
            {"columns": "time=1,size=2,cycles_per_bit=3,deadline=4", "size_unit": "KB"},
        ),
    ],
)
def test_spellings_of_one_log(load, text, fields):
    workload = load(text, **fields).sample_workload(0)
    assert workload.arrival_s.tolist() == [0, 1.5] and workload.data_bits.tolist() == [8e3, 12e3]
    assert workload.cycles_per_bit == pytest.approx([100, 50]) and workload.deadline_s.tolist() == [2, 2]
    assert workload.n_users == 30


def test_classes_are_matched_by_name(load):
    workload = load("time,class\n0,urgent\n1,background").sample_workload(0)
    assert workload.utility.tolist() == [10, 1] and workload.deadline_s.tolist() == [20, 120]


def test_training_validation_and_tests_replay_separate_stretches(load):
    scenario, seen = load(long_log()), []
    for first_seed in (0, VALIDATION_SEED, TEST_SEED):
        workloads = [scenario.sample_workload(first_seed + index) for index in range(40)]
        for workload in workloads:
            row = workload.data_bits - 1
            assert workload.arrival_s.tolist() == list(range(0, 480, 10)) and (np.diff(row) == 1).all()
            assert (workload.user == row % 3).all()
        seen.append(np.concatenate([workload.data_bits for workload in workloads]))
    assert seen[0].max() < seen[1].min() and seen[1].max() < seen[2].min()
    assert scenario.task_rate_hz == pytest.approx(1 / 30) and not is_too_short_to_split(scenario)
    assert scales_of(load(long_log(late_factor=1_000))) == scales_of(scenario)


def test_a_log_is_stored_with_its_scenario(load):
    scenario = load(long_log())
    document = json.loads(json.dumps(scenario.to_dict()))
    for copy in (Scenario.from_dict(document), load_scenario(document), pickle.loads(pickle.dumps(scenario))):
        assert copy == scenario and copy.sample_workload(1) == scenario.sample_workload(1)
    other = load(long_log(late_factor=2))
    assert other != scenario and portable_digest(other) != portable_digest(scenario)


@pytest.mark.parametrize(
    ("role", "text"),
    [
        ("users", "name,x,y\nu2,2,0\nidle,9,0\nu0,0,0\nu1,1,0"),
        ("users", "user_id,x,y\nu2,2,0\nidle,9,0\nu0,0,0\nu1,1,0"),
        ("traces", "user,time,x,y\n" + "".join(f"u{k},{t},{k},0\n" for k in range(4) for t in (0, 250, 500))),
        (None, ""),
    ],
)
def test_tasks_stay_with_their_named_users_in_a_subset(load, tmp_path, role, text):
    (tmp_path / "places.csv").write_text(text)
    places = {f"{role}_file": tmp_path / "places.csv"} if role else {}
    scenario = load(long_log(), n_users=2, **places)
    for workload in map(scenario.sample_workload, range(5)):
        names = [workload.user_names[user] for user in workload.user]
        assert names == [f"u{(bits - 1) % 3:g}" for bits in workload.data_bits]
        assert workload.n_tasks == 16 * len({"u0", "u1", "u2"} & set(workload.user_names))
        assert not role or (workload.user_position_m[0, 0] - int(names[0][1])) ** 2 < 25


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        ("time,size\n0,5", {}, "row 2: the size 5 has no unit; state it as size_unit"),
        ("time,size_mb\n0,5", {}, "ambiguous.*size_unit"),
        ("time,size (MB)\n0,5", {"size_unit": "kbit"}, "but the heading 'size .MB.' says MB"),
        ("time,size\n0,5", {"size_unit": "words"}, "size_unit .* unknown"),
        ("time,length\n0,5", {"size_unit": "kbit"}, "no column holds sizes"),
        ("time,bits\n0,5\n1,-5", {}, "row 3: the size is -5; it must be greater than 0"),
        ("time,bits\n0,5\n1,", {}, "row 3: the size is empty"),
        ("time,bits\n0,5\n,5", {}, "row 3: the time is ''"),
        ("time,cycles_per_mb\n0,5", {}, "the unit 'cycles/mb' is unknown or ambiguous"),
        ("time,bits\n", {}, "no rows below the header"),
        ("finish_time,bits\n0,5", {}, "no header with a time column"),
        ("time,bits,bytes\n0,8,1", {}, "both 'bits' and 'bytes' could be the size"),
        ("time,user\n0,a\n1,c", {"n_users": 2, "user_names": ["a", "b"]}, "row 3: .* unknown user 'c'"),
        ("time,class\n0,urgent\n1,video", {}, "row 3: .* unknown class 'video'"),
        ("time\n0\n1", {"arrivals": "bursts"}, "the task log gives the tasks"),
        ("time\n0\n500\n1000", {}, "too short to split.* 480 s.* lasts 1000 s"),
    ],
)
def test_a_bad_log_is_refused(load, text, fields, message):
    with pytest.raises(ValueError, match=message):
        load(text, **fields).sample_workload(TEST_SEED)


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        ("time,Depends on\n0,\n1,t0", {}, "dependencies between tasks are not modelled"),
        ("time (slots)\n0", {}, "no known unit, so the times are read as seconds"),
        ("time,FileSize\n0,1", {}, "to read it, name it in columns as size"),
        ("time,type\n0,video", {}, "the classes video are not used"),
        ("time,deadline\n0,5\n100,106\n200,204", {}, "the deadlines rise with the time"),
        ("time\n0", {"task_rate_hz": 1}, "task_rate_hz has no effect, as the task log gives the tasks"),
    ],
)
def test_what_is_not_used_is_warned_of(load, text, fields, message):
    with pytest.warns(UserWarning, match=message):
        load(text, **fields)
