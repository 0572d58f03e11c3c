"""Size a buffer whose motion is integrated by Diffrax: the least damper that stops a wagon reliably.

The wagon hits a hardening (Duffing) spring and a damper. Two things can go wrong: the buffer runs out of
stroke, or the spring breaks. SciPy's integrator and optimiser then check both reliability indices.

Run it as ``python examples/impact_buffer.py [picture.png]``. It needs diffrax and matplotlib.
"""

import sys

import diffrax
import matplotlib.pyplot as plt
import numpy as np
import optimistix
from scipy import integrate, optimize, stats

import rbdo_jax as rb

STROKE = 0.25  # m; forces are in kN and masses in tonnes
INPUTS = {
    "mass": rb.Normal(mean=20, std=1.5),
    "speed": rb.Gumbel(mean=1.4, std=0.15),
    "hardening": rb.LogNormal(mean=15, cov=0.2),
    "strength": rb.LogNormal(mean=330, cov=0.07),
}


def spring_force(position, x, design):
    return design["stiffness"] * position * (1 + x["hardening"] * position**2)


# These two stand outside the limit state, so that Diffrax reuses its trace of them at every call.
def motion(time, state, args):
    (position, velocity), (x, design) = state, args
    return velocity, -(spring_force(position, x, design) + design["damping"] * velocity) / x["mass"]


def velocity(t, y, args, **_):
    return y[1]


def margins(peak, x, design):
    return {"stroke": STROKE - peak, "spring": x["strength"] - spring_force(peak, x, design)}


def limit_state(x, design):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        t0=0,
        t1=5,
        dt0=0.01,
        y0=(0.0, x["speed"]),
        args=(x, design),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        event=diffrax.Event(velocity, optimistix.Newton(rtol=1e-10, atol=1e-10)),  # it stops at the peak
        max_steps=256,
    )
    return margins(solution.ys[0][0], x, design)


class Peak:
    """SciPy's event that ends the integration when the velocity is zero."""

    terminal = True

    def __call__(self, time, state, args):
        return state[1]


def scipy_motion(x, design):
    """The times and positions up to the peak, with no JAX."""
    options = {"rtol": 1e-11, "atol": 1e-13, "max_step": 0.01}
    run = integrate.solve_ivp(motion, (0, 5), [0, x["speed"]], args=((x, design),), events=Peak(), **options)
    return run.t, run.y[0]


def scipy_beta(mode, design):
    """FORM by SLSQP with finite differences, on SciPy's own distributions."""
    scale = 0.15 * np.sqrt(6) / np.pi
    lognormal = lambda mean, cov: stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.hypot(1, cov))
    speed = stats.gumbel_r(1.4 - np.euler_gamma * scale, scale)
    laws = stats.norm(20, 1.5), speed, lognormal(15, 0.2), lognormal(330, 0.07)

    def g(u):
        x = {name: law.isf(stats.norm.sf(u_i)) for name, law, u_i in zip(INPUTS, laws, u, strict=True)}
        return (
            margins(scipy_motion(x, design)[1][-1], x, design)[mode] / {"stroke": STROKE, "spring": 330}[mode]
        )

    nearest = optimize.minimize(
        lambda u: u @ u, np.ones(4), constraints={"type": "eq", "fun": g}, options={"eps": 1e-6}, tol=1e-9
    )
    return np.sqrt(nearest.fun)


def main(picture="impact_buffer.png"):
    model = rb.Model(INPUTS, limit_state)
    bounds = {"stiffness": (100, 2000), "damping": (10, 400)}
    best = rb.optimize(rb.DesignProblem(model, lambda design: design["damping"], bounds, beta=3))
    print(best)
    checks = {mode: scipy_beta(mode, best.design) for mode in best.beta}
    print("β by SciPy:", ", ".join(f"{mode} {beta:.4f}" for mode, beta in checks.items()))

    cases = {"median wagon": {name: float(law.ppf(0.5)) for name, law in INPUTS.items()}}
    for mode, found in rb.system_form(model, best.design).modes.items():
        cases[f"design point of {mode}"] = {name: float(value) for name, value in found.x.items()}
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for label, x in cases.items():
        axes.plot(*scipy_motion(x, best.design), label=label)
    axes.axhline(STROKE, color="black", linestyle="--", label="end of the stroke")
    axes.set(xlabel="time after impact (s)", ylabel="compression (m)")
    axes.legend(loc="lower right")
    figure.savefig(picture, dpi=110)
    return best, checks


if __name__ == "__main__":
    main(*sys.argv[1:])
