"""Undo each departure from the paper in turn, with no new fit."""

import dataclasses

import jax.numpy as jnp

from plasticity_jax import Array, Claim, Findings, Network, Number, Rule, Seed, Settings, Signals
from plasticity_jax.papers.bimodal_memory.model import Model, Sizes
from plasticity_jax.papers.bimodal_memory.parts.linear_window import LinearWindowSTDP
from plasticity_jax.papers.bimodal_memory.studies import runs
from plasticity_jax.papers.bimodal_memory.studies.controls import FITTED, by_condition


class SignedSTDP(LinearWindowSTDP):
    """Eq. 2 as printed, for the weight -w. Both branches weaken it, so it is stopped at 0."""

    def on_post(self, w: Array, s: Signals) -> Array:
        return jnp.maximum(-super().on_post(-w, s), -w)


class Signed(Model):
    """The network with Eq. 2 applied to inhibitory weights as it is printed."""

    def inhibitory_rule(self) -> Rule:
        return SignedSTDP(self.b_plus, self.b_minus, self.t_plus, self.t_minus)


class PlasticRelays(Model):
    """The network with excitatory STDP from each pyramidal cell to its interneuron too."""

    def network(self, sizes: Sizes, image: Number = 0.0, seed: Seed = 0) -> Network:
        network, rule = super().network(sizes, image, seed), self.excitatory_rules()[0]
        projections = {
            name: dataclasses.replace(x, rule=rule, ties="ignore") if name.endswith("relay") else x
            for name, x in network.projections.items()
        }
        return Network(network.populations, projections, network.dt)


def departures(settings: Settings) -> Findings:
    """Say for each departure whether B4 and B7 hold without it."""
    seeds = settings.seeds(5, quick=1)

    def claim(name: str, statement: str, model: Model) -> Claim:
        found = runs.scores(model, seeds)
        return Claim(
            id=f"B4-{name}",
            claimed=False,
            variant_of="B4",
            statement=f"The result holds {statement}",
            criterion="top-down on: same from 0.93 to 0.98, and accuracy ≥ 0.9",
            measured=by_condition(dict(on=found), "same", "accuracy", "firing"),
            n=len(seeds),
            passed=0.93 <= found["same"].mean() <= 0.98 and found["accuracy"].mean() >= 0.9,
            fitted=FITTED,
        )

    return Findings(
        [
            claim("no-calcium-refractory", "if calcium spikes can repeat", Model(t_ca=0.0)),
            claim("no-refractory", "without an absolute refractory period", Model(t_abs=0.0)),
            claim("signed", "with Eq. 2 as printed for inhibitory weights", Signed()),
            claim("plastic-relay", "with STDP onto the interneurons too", PlasticRelays()),
        ]
    )
