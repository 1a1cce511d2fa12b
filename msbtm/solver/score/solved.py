"""The default score: its output layer is solved exactly at every stage, and its hidden units train once a step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.layout import Batch, Layout
from msbtm.solver.options import Training
from msbtm.solver.score import output_layer
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.moments import Moments, fold_moments, pooled
from msbtm.solver.score.network import LossTerms, ScoreNetwork, ScoreParameters
from msbtm.solver.score.output_layer import Prior
from msbtm.solver.score.training import Score, ScoreFit, is_finite
from msbtm.solver.stepping.clock import Step


class SolvedScore(Score):
    trained_fields = ("hidden",)

    def __init__(
        self, options: Training, network: ScoreNetwork, layout: Layout, consecutive: int, stays_gaussian: bool
    ) -> None:
        super().__init__(options, network, layout, consecutive, policy.SOLVED_ADAM)
        self._first_penalty = policy.UNITS_OFF if stays_gaussian and network.linear_terms else policy.FIRST_PENALTY

    def init(self, theta: ScoreParameters, shape: CloudShape) -> ScoreFit:
        if self.network.space.windowed:  # Each component then has its own weight for b/D.
            theta = theta._replace(readout=theta.readout._replace(equilibrium=jnp.zeros_like(theta.readout.constant)))
        fit = super().init(theta, shape)
        return fit._replace(
            penalty=fit.penalty + self._first_penalty, folds=Moments.blank(self.network, fit.penalty.dtype)
        )

    def whiten(self, fit: ScoreFit, x: Array) -> ScoreFit:
        new = super().whiten(fit, x)
        if not self.network.options.whiten:
            return new
        return new._replace(
            trained={"hidden": self.network.redirected(fit.trained["hidden"], fit.theta.shape, new.shape)}
        )

    def apply_trained(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None = None) -> ScoreFit:
        """Put the trained weights to use, and sum the new features' moments.

        A run's very first moments are too inexact to solve with. They only give the next ones their linear part.
        """
        fit = super().apply_trained(fit, x)
        return fit._replace(folds=fold_moments(self.network, self.layout, fit.theta, x, loss_terms, fit.folds))

    def fit(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step) -> ScoreFit:
        fit = self.apply_trained(fit, x, loss_terms)
        return fit._replace(theta=fit.theta._replace(readout=output_layer.solve(pooled(fit.folds), self.prior(fit))))

    def train(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step) -> ScoreFit:
        """Adjust the ridge and train the hidden units.

        The linear solve works with any features, so derivatives treat both as constants.
        """
        new, x, loss_terms, pace = lax.stop_gradient((fit, x, loss_terms, step.pace))
        if self.options.ridge == "auto":
            new = new._replace(penalty=self._cross_validated(new, pace))
        new = lax.stop_gradient(self._descend(new, x, loss_terms, step, pace, pace > 0))
        return new._replace(shape=fit.shape, theta=fit.theta, folds=fit.folds)

    def failed(self, fit: ScoreFit) -> Array:
        return super().failed(fit) | (is_finite(fit.folds) & ~is_finite(fit.theta.readout))

    def prior(self, fit: ScoreFit) -> Prior:
        """The ridges for the solve. In many open dimensions, weights across a unit's own direction get a larger one."""
        network, scores = self.network, len(self.network.diffusing)
        if self.options.ridge != "auto":
            return Prior.isotropic(jnp.full_like(fit.penalty, self.options.ridge))
        ridge, space = policy.ridge(fit.penalty, self.layout.total, network.width), network.space
        is_bent = space.sphere or space.periodic[network.diffusing].all()
        if scores <= 2 or network.options.depth > 1 or space.windowed or is_bent:
            return Prior.isotropic(ridge)
        directions = network.unit_directions(fit.theta)
        directions /= jnp.sqrt(jnp.sum(directions**2, axis=1, keepdims=True) + 1e-30)
        return Prior(jnp.maximum(ridge, fit.penalty * policy.crosswise_share(scores)), directions, ridge)

    def losses(self, fit: ScoreFit, x: Array) -> dict[str, Array]:
        prior, whole, scale = self.prior(fit), pooled(fit.folds), self.network.scale(fit.theta)
        seen, unseen = output_layer.losses(whole, whole, prior), self._held_out_losses(fit.folds, prior)
        return {
            "loss": jnp.sum(seen / scale**2),
            "held_out_loss": jnp.sum(unseen.mean(axis=0) / scale**2),
            # One stray particle can spoil the half that it is in. Overfitting spoils both.
            "overfit": jnp.mean((unseen.min(axis=0) - seen) / jnp.maximum(jnp.abs(seen), 1)),
            "ridge": prior.ridge,
        }

    def _held_out_losses(self, folds: Moments, prior: Prior) -> Array:
        """Each component's loss on each half of the particles, with the output layer solved on the other half."""
        swapped = jax.tree.map(lambda part: part[::-1], folds)
        return self.layout.hardware.each(lambda pair: output_layer.losses(pair[0], pair[1], prior), (folds, swapped))

    def _cross_validated(self, fit: ScoreFit, pace: Array) -> Array:
        """The penalty, after one move towards a lower held-out loss."""
        penalty, prior, (least, most) = fit.penalty, self.prior(fit), policy.PENALTY_RANGE
        smaller, larger = self.layout.hardware.each(
            lambda trial: self._held_out_losses(fit.folds, prior._replace(ridge=trial)).mean(),
            penalty * np.array(policy.PENALTY_TRIALS, penalty.dtype),
        )
        move = jnp.nan_to_num(
            (smaller - larger) / (jnp.abs(smaller - larger) + policy.PENALTY_SOFTNESS / (1 + penalty))
        )
        moved = penalty * jnp.exp(pace * move * jnp.where(move < 0, 1.0, policy.PENALTY_RISE))
        # A penalty that has come down into its range stays there, or a weak feature would come and go.
        return jnp.clip(moved, least, jnp.where(penalty > most, policy.UNITS_OFF, most))

    def _gradient(
        self, fit: ScoreFit, batch: Batch, on_block: Callable[..., Any], *members: Any
    ) -> tuple[ScoreFit, Any, Any]:
        """The batch's gradient, with a learning rate that is lower where its two halves disagree.

        Such a gradient is mostly noise, and following it quickly would overfit.
        """
        halves = batch.mean(self.layout.by_parity(on_block), *members)
        even, odd = jnp.hstack([leaf.reshape(2, -1) for leaf in jax.tree.leaves(halves)])
        cosine = even @ odd / (jnp.sqrt(even @ even) * jnp.sqrt(odd @ odd) + 1e-20)
        agreement = policy.AGREEMENT_MEMORY * fit.agreement + (1 - policy.AGREEMENT_MEMORY) * cosine
        share = jnp.clip(2 * agreement, policy.least_rate(self.network.space.dim), 1)
        return fit._replace(agreement=agreement), jax.tree.map(lambda pair: pair[0] + pair[1], halves), share
