"""What does not fit together gets one message that names its key."""

import pytest

from meshtailor.errors import InputError
from support_engineering import geometry, output, point, reaction, summary

SOLID = {
    "mesh": {"file": geometry("pair"), "size": 0.7},
    "elasticity": {"young": 1, "poisson": 0.3},
    "boundary": {"right": {"displacement": [0, 0]}},
}
SOIL = {"mesh": SOLID["mesh"], "diffusion": {"source": 1}, "boundary": {"right": {"value": 0}}}
ROUND = {"mesh__axisymmetric": True}
CRACKED = {"boundary": {"bottom": {"where": "x > 1", "displacement_y": 0}, "right": {"displacement_x": 0}}}
TIP = {"outputs__K": output("stress_intensity", "opening", at=[1, 0])}
MIXED = {"elasticity__material": {"soft": "mooney-rivlin", "hard": "linear"}}


@pytest.mark.parametrize(
    ("case", "changes", "message"),
    [
        (
            SOIL,
            {"mesh": {"rectangle": [-0.1, 0, 1, 1], "axisymmetric": True}},
            "mesh.axisymmetric: .*negative",
        ),
        (SOIL, {"mesh": {"interval": [0, 1], "axisymmetric": True}}, "mesh.axisymmetric"),
        (SOLID, ROUND | {"elasticity__plane": "stress"}, "elasticity.plane"),
        (SOIL, ROUND | {"boundary__left": {"value": 1}}, "boundary.left.value: this is the axis"),
        (SOLID, ROUND | {"boundary": {"right": {"displacement_x": 0}}}, "free to translate in y;"),
        (SOLID, ROUND | {"outputs__m": reaction("right", "moment", at=[0, 0])}, "outputs.m.component"),
        (SOLID, ROUND | {"boundary__top": {"rigid": True, "force": [1, 0]}}, "boundary.top.force"),
        (SOLID, ROUND | {"points__p": {"at": [0, 1], "force": [1, 0]}}, "points.p: is on the axis"),
        (SOIL, {"points__p": {"at": [3, 0], "source": 1}}, r"points.p.at: .*outside"),
        (SOIL, {"points__p": {"source": 1}}, "points.p: needs 'at'"),
        (SOIL, {"points__p": {"at": [1, 1], "force": [1, 1]}}, "points.p.force: is not for diffusion"),
        (
            SOIL,
            {"points__p": {"at": [1, 1], "source": 1}, "adapt": {"method": "hp", "tolerance": 0.1}},
            'goal = "outputs"',
        ),
        (SOIL, {"points__p": {"at": [1, 1], "source": 1}, "boundary": {}}, "add up to 3"),
        (
            SOLID,
            {"boundary": {}, "points__p": {"at": [1, 1], "displacement": [0, 0]}},
            r"rotate about \(1, 1\)",
        ),
        (
            SOLID,
            {"boundary": {"all": {"displacement_normal": 0}}, "mesh__file": geometry("bush")},
            r"rotate about \(0, 0\)",
        ),
        (SOLID, {"boundary__contact": {"displacement_normal": 0}}, "boundary.contact: a roller"),
        (SOLID, {"boundary__left": {"force": [1, 0]}}, "boundary.left.force: needs rigid"),
        (SOLID, {"boundary__left": {"rigid": True, "displacement_x": "y"}}, "boundary.left.displacement_x"),
        (
            SOLID,
            {"boundary__left": {"rigid": True, "displacement_x": 0, "force": [1, 0]}},
            "boundary.left.force",
        ),
        (SOLID, {"boundary__top": {"rigid": True, "force": [0, 1]}}, "boundary.top.force: the plate touches"),
        (SOLID, {"boundary__top": {"rigid": True}, "boundary__left": {"rigid": True}}, "rigid and touch"),
        (SOLID, {"elasticity__temperature_change": 1}, "elasticity.thermal_expansion"),
        (
            SOLID,
            {
                "elasticity": {
                    "young": 1,
                    "poisson": 0.5,
                    "thermal_expansion": 1,
                    "temperature_change": 0.01,
                },
                "boundary": {"all": {"displacement": [0, 0]}},
            },
            "against its thermal strain",
        ),
        (SOLID, MIXED, "elasticity.c10"),
        (SOLID, MIXED | {"elasticity__c10": {"hard": 1}}, "elasticity.c10: has no value for region 'soft'"),
        (
            SOLID,
            {"elasticity__material": {"soft": "linear"}},
            "elasticity.material: has no value for region 'hard'",
        ),
        (SOLID, TIP, r"outputs.K.at: no crack ends at \(1, 0\)"),
        (SOLID, CRACKED | {"outputs__K": output("stress_intensity", "opening", at=[1.1, 0])}, "no crack"),
        (SOLID, CRACKED | TIP | {"elasticity__young": {"soft": 1, "hard": 2}}, "materials meet"),
        (SOLID, CRACKED | TIP | {"elasticity": {"material": "mooney-rivlin", "c10": 1}}, "linear elasticity"),
        (SOIL, {"outputs__q": output("flux", boundary="contact")}, "outputs.q: .*no outward normal"),
        (
            SOIL,
            {"outputs__q": output("flux", boundary="gauge", region="soft")},
            "outputs.q.region: lies on both",
        ),
        (SOIL, {"outputs__q": output("flux", boundary="gauge", direction=[0, 1])}, "outputs.q.direction"),
        (SOIL, {"outputs__u": point([0.5, 0.5], region="hard")}, "outputs.u.region"),
        (
            SOIL,
            {"outputs__u": output("average", region="hard", where="x < 1")},
            "outputs.u.where: holds on no part",
        ),
        (SOIL, {"outputs__u": output("maximum", "stress_xx")}, "outputs.u.component"),
        (SOLID, {"outputs__u": output("maximum")}, "outputs.u.component"),
        (SOLID, {"outputs__m": reaction("right", "moment")}, "outputs.m.at"),
    ],
)
def test_refused(case, changes, message):
    with pytest.raises(InputError, match=message):
        summary(case, **changes)
