"""Measured states and reference points, in the forms in which people save them."""

import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.files.point_lists import read_points

STATES = np.array([0.5j, -1, 0.1])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "table.csv").write_text(text.replace("/ ", "\n"), encoding="utf-8")
        return path

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "0.5,90/ 1,180/ 0.1,0",
        "a;b/ 0,5;90/ 1;−180/ 0,1;0",
        "amplitude,phase_rad/ 0.5,1.5707963/ 1,3.1415927/ 0.1,0",
        "# amplitude phase_rad/ 0.5 1.5707963/ 1 3.1415927/ 0.1 0",
        "Phase (rad) Magnitude (dB)/ 1.5707963 -6.0206/ 3.1415927 0/ 0 -20",
        "phaseDeg,loss_dB/ 90,6.0206/ 180,0/ 0,20",
        "loss [dB],phase/pi/ -6.0206,0.5/ 0,1/ -20,0",
        "|Γ|^2,∠Γ/ 0.25,90/ 1,180/ 0.01,0",
        "S11 (dB),S11 (deg)/ -6.0206,90/ 0,180/ -20,0",
        "imag,real/ 0.5,0/ 0,-1/ 0,0.1",
        "0+0.5i/ -1 + 0i/ 0.1",
        ",theta/ 0,0.5j/ 1,(-1+0j)/ 2,(0.1+0j)",
        "Measured at 28 GHz, 2024/ / amplitude,phase/ -,rad/ 0.5,1.5707963/ 1,3.1415927/ 0.1,0",
        ",amplitude,phase/ 0,0.5,90/ 1,1,180/ 2,0.1,0",
        ",0,1/ 0,0.5,90/ 1,1,180/ 2,0.1,0",
        "state,bias_V,f_GHz,amp,phase/ on,1,28,0.5,90°/ # a remark/ off,2,28,1,180°/ x,3,28,0.1,0°",
        "amplitude (%),phase,remark/ 50,90,/ 100,180,best/ ,,/ 10,0,",
    ],
)
def test_a_table_of_states_gives_the_same_theta_in_each_form(saved, text):
    np.testing.assert_allclose(
        irs.Hardware(surface_states=saved(text)).surface_states, STATES, 0, 1e-5
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("amplitude,phase/ #N/A,0/ 1,90/ 1,180", "line 2, has '#N/A'"),
        ("O.5,0/ 1,90/ 1,180", "line 1, has 'O.5'"),
        ("1,0/ ,90/ 1,180", "line 2, is empty"),
        ("1,0/ 1,90/ NaN,NaN/ 1,180", "line 3"),
        ("1,0/ 1,(90)/ 1,180", "line 2"),
        ("loss,phase/ 0.1,0/ 0.2,90", "no unit"),
        ("0,0.9,10/ 5,0.8,170", "cannot tell θ"),
        ("amplitude,phase_deg,phase_rad/ 1,0,0/ 1,90,1.57", "cannot tell θ"),
        ("freq,amplitude,phase/ 27,1,0/ 28,1,90", "several frequencies"),
        ("amplitude,phase/ 1,0/ 1,90/ amplitude,phase/ 1,0/ 1,80", "text between its rows"),
        ("0,1/ 180,1", "amplitudes from 0 to 180"),
        ("words alone", "no numbers"),
    ],
)
def test_an_unclear_table_of_states_is_refused_with_its_cause(saved, text, words):
    with pytest.raises(irs.InputError, match=words):
        irs.Hardware(surface_states=saved(text))


def test_phases_that_look_like_radians_get_a_note(saved):
    with pytest.warns(irs.InputWarning, match="phase_rad"):
        irs.Hardware(surface_states=str(saved("1,0/ 1,3.14")))


def test_a_column_from_matlab_is_a_list_of_states():
    np.testing.assert_allclose(irs.Hardware(surface_states=STATES[:, None]).surface_states, STATES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "curve"),
    [
        ("0,3.8/ 10,7", None),
        ("Default Dataset,/ X,Y/ 0,3.8/ 10,7", None),
        ("Figure 3/ 2nd power (dBm),[rate]/ -,-/ 0,3.8/ / 10,7", None),
        (",x,y/ 0,0,3.8/ 1,10,7", None),
        ("no IRS,,IRS,/ X,Y,X,Y/ 0,1,0,3.8/ 5,2,10,7/ 9,3,,", "irs"),
        ("IRS,,no IRS,/ X,Y,X,Y/ 0,3.8,0,1/ 10,7,5,2/ ,,9,3", 1),
        ("x,Curve1,Curve2/ 0,1,3.8/ 5,2,/ 10,3,7", "Curve2"),
        ("x,Curve1/ 0,1/ 10,2/ x,Curve2/ 0,3.8/ 10,7", "Curve2"),
        ("# x,Curve1/ 0,1/ 10,2/ / # x,Curve2/ 0,3.8/ 10,7", "Curve2"),
        ("Figure,2/ x,A/ 0,1/ 10,2/ / Figure,3/ x,B/ 0,3.8/ 10,7", 2),
        ("scheme,x,y/ a,0,1/ b,0,3.8/ a,10,2/ b,10,7", "b"),
    ],
)
def test_a_curve_gives_the_same_points_in_each_form(saved, text, curve):
    assert read_points(saved(text), curve) == ((0, 10), (3.8, 7))
    if curve is not None:
        with pytest.raises(irs.InputError, match="Give curve"):
            read_points(saved(text))


@pytest.mark.parametrize("row", ["10,3.O", "1O,3", "/ 10,3.O"])
def test_a_mistyped_row_above_a_second_heading_is_no_title(saved, row):
    with pytest.raises(irs.InputError, match="where a number is needed"):
        read_points(saved(f"x,A/ 0,1/ 5,2/ {row}/ x,B/ 0,3.8/ 10,7"), "A")


def test_a_first_point_at_infinity_is_no_heading(saved):
    assert read_points(saved("inf,0.96/ 1,0.66")) == ((np.inf, 1), (0.96, 0.66))


@pytest.mark.parametrize(
    ("text", "words", "x"),
    [("rate,power/ 3.8,0/ 7,10", "read as y", (0, 10)), ("0,1/ 9,2/ 0,3", "repeats", (0, 9, 0))],
)
def test_doubtful_points_get_a_note(saved, text, words, x):
    with pytest.warns(irs.InputWarning, match=words):
        assert read_points(saved(text))[0] == x
