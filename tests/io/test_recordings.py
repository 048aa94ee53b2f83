"""MATLAB 7.3 files, and whatever comes through Neo."""

import datetime
import pickle
import struct
import sys

import h5py
import numpy as np
import pytest

import plasticity_jax as pj

pytestmark = pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning")

VOLTS = np.array([-70.0, -65.0, 20.0, -60.0])


@pytest.fixture
def neo():
    return pytest.importorskip("neo")


def test_matlab_7_3_with_a_struct_a_cell_array_and_text(tmp_path):
    def add(group, name, values, kind="double"):
        group[name] = values
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name].ref

    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        record, cells = file.create_group("record"), file.create_group("#refs#")
        record.attrs["MATLAB_class"] = np.bytes_("struct")
        add(record, "time_s", [[0, 0.001, 0.002, 0.003]])
        add(record, "who", np.array([[72], [105]], np.uint16), "char")
        sweeps = [[add(cells, "a", [VOLTS])], [add(cells, "b", [VOLTS[:3] + 1])]]
        add(file, "v", np.array(sweeps, h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(pj.PlasticityWarning, match="ignored 'who'"):
        found = pj.read_voltage(path)
    np.testing.assert_array_equal(found["v_1"], [[0, 1, 2, 3], VOLTS])
    np.testing.assert_array_equal(found["v_2"], [[0, 1, 2], VOLTS[:3] + 1])
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(pj.InputError, match=r"as a MATLAB 7\.3 file"):
        pj.read_voltage(path)


def abf(path, sweeps, listed=True):
    """Write one channel in mV, sampled every 0.1 ms, as version 1 of Axon's binary format."""
    header = bytearray(8192)
    count, length = np.shape(sweeps)
    fields = [
        (0, "4sfhi", b"ABF ", 1.83, 5, count * length),
        (16, "ii", count, 20200101),
        (40, "i", 17),
        (92, "iih", 16, count * listed, 1),
        (120, "hf", 1, 100.0),
        (138, "i", length),
        (410, "16h", 0, *[-1] * 15),
        (442, "10s", b"Vm"),
        (602, "8s", b"mV"),
    ]
    for offset, form, *values in fields:
        struct.pack_into(f"<{form}", header, offset, *values)
    starts = np.array([(k * length, length) for k in range(count)], "<i4").tobytes()
    path.write_bytes(header + starts.ljust(512, b"\0") + np.array(sweeps, "<f4").tobytes())
    return path


def test_abf_sweeps_each_start_at_zero(neo, tmp_path):
    found = pj.read_voltage(abf(tmp_path / "cell.bin", [VOLTS, VOLTS + 2]))
    assert list(found) == ["Vm_1", "Vm_2"]
    np.testing.assert_allclose(found["Vm_2"], [[0, 0.1, 0.2, 0.3], VOLTS + 2])
    (tmp_path / "cut.abf").write_bytes((tmp_path / "cell.bin").read_bytes()[:300])
    with pytest.raises(pj.InputError, match="Neo cannot read"):
        pj.read_voltage(tmp_path / "cut.abf")


def test_abf_sweeps_are_kept_apart_without_a_list_of_their_starts(neo, tmp_path):
    found = pj.read_voltage(abf(tmp_path / "cell.abf", [VOLTS, VOLTS + 2], listed=False))
    assert list(found) == ["Vm_1", "Vm_2"]
    np.testing.assert_array_equal(found["Vm_2"], [[0, 0.1, 0.2, 0.3], VOLTS + 2])


def test_without_neo_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(pj.InputError, match=r"\.\[recordings\]"):
        pj.read_voltage(abf(tmp_path / "cell.abf", [VOLTS]))


def test_nwb_applies_its_conversion_factor_and_offset(neo, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("patch", "1", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    electrode = file.create_icephys_electrode(
        name="pipette", description="soma", device=file.create_device(name="amplifier")
    )
    series = dict(
        data=(4 * VOLTS).astype(np.int16), conversion=2.5e-4, offset=-0.01, rate=1e4, gain=1.0
    )
    file.add_acquisition(
        pynwb.icephys.CurrentClampSeries(name="soma", electrode=electrode, **series)
    )
    file.add_unit(spike_times=[0.0103, 0.5])
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    found = pj.read_voltage(tmp_path / "a.nwb")["soma"]
    np.testing.assert_allclose(found, [[0, 0.1, 0.2, 0.3], VOLTS - 10])
    assert pj.read_spikes(tmp_path / "a.nwb").tolist() == [10.3, 500]


def test_objects_keep_their_units(neo):
    import quantities as pq

    def signal(values, unit, name):
        return neo.AnalogSignal(values, unit, sampling_rate=2 * pq.kHz, t_start=1 * pq.s, name=name)

    soma, segment = signal(VOLTS / 1e3, "V", "soma"), neo.Segment()
    trains = [neo.SpikeTrain(x, units="s", t_stop=2) for x in ([1.001], [1.0005, 0.0103])]
    segment.analogsignals.extend([soma, signal(VOLTS, "pA", "current")])
    segment.spiketrains.extend(trains)
    with pytest.warns(pj.PlasticityWarning, match=r"ignored 'current' \(pA\)"):
        found = pj.read_voltage(segment)
    np.testing.assert_allclose(found["soma"], [[1000, 1000.5, 1001, 1001.5], VOLTS])
    assert pj.read_spikes(trains[1]).tolist() == [10.3, 1000.5]
    for source in (segment, trains, segment.spiketrains):
        assert np.array(pj.read_raster(source)).tolist() == [[1, 1, 0], [10.3, 1000.5, 1001]]
    assert pj.Protocol(trains[0], period=2 * pq.s).pre.tolist() == [1001]
    protocol = pj.voltage_trace(soma, trains[0])
    assert protocol.pre.tolist() == [1] and protocol.signals["post.v"].values.tolist() == [*VOLTS]
    with pytest.raises(pj.InputError, match="holds no voltage"):
        pj.read_voltage(trains[0])


def test_neo_is_never_asked_to_unpickle(neo, tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(neo.Block(), 4))
    with pytest.raises(pj.InputError, match="is a pickle"):
        pj.read_voltage(tmp_path / "a.pkl")
