"""Keep the score fitted to the moving particles. A `Score` is a way of minimising mean(|s|² + 2∇·s) over them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver.layout import Batch, Layout, keep, normal_draws
from msbtm.solver.options import Training
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import LossTerms, ScoreNetwork, ScoreParameters
from msbtm.solver.stepping.clock import Step


class ScoreFit(NamedTuple):
    """The score's parameters, and the state of their training."""

    shape: CloudShape  # The cloud's shape, whether or not the network whitens with it
    theta: ScoreParameters  # The score that the particles follow now
    trained: dict[str, Any]  # The fields of `theta` that the optimiser moves, as the next fit will use them
    optimiser: Any
    penalty: Array  # The ridge on the units' weights that cross-validation prefers
    agreement: Array  # A running mean of the cosine between the gradients on the even and the odd particles
    folds: Any  # The `Moments` of the even and the odd particles, if the output layer is solved
    updates: Array


class Score(ABC):
    trained_fields: tuple[str, ...]

    def __init__(self, options: Training, network: ScoreNetwork, layout: Layout, consecutive: int, adam: Any) -> None:
        """A training batch is made of runs of so many `consecutive` particles. `adam` has Adam's settings by name."""
        import optax  # Late, since `samples` needs none.

        self.options, self.network, self.layout, self.consecutive = options, network, layout, consecutive
        each = {"adam": optax.scale_by_adam(**adam), "rmsprop": optax.scale_by_rms(), "sgd": optax.identity()}
        self.optimiser, self._norm = each[options.optimizer], optax.tree.norm

    def init(self, theta: ScoreParameters, shape: CloudShape) -> ScoreFit:
        zero, trained = jnp.zeros((), shape.spread.dtype), {name: getattr(theta, name) for name in self.trained_fields}
        return ScoreFit(shape, theta, trained, self.optimiser.init(trained), zero, zero, None, jnp.zeros((), jnp.int32))

    def whiten(self, fit: ScoreFit, x: Array) -> ScoreFit:
        """Measure the cloud's mean, covariance and clusters, and whiten the network's inputs by them."""
        shape = self.network.geometry.measure(self.layout, fit.shape, x)
        return fit._replace(
            shape=shape, theta=fit.theta._replace(shape=shape) if self.network.options.whiten else fit.theta
        )

    def apply_trained(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None = None) -> ScoreFit:
        """Put the newest trained weights to use."""
        return fit._replace(theta=fit.theta._replace(**fit.trained))

    @abstractmethod
    def fit(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step) -> ScoreFit:
        """Fit the score to the particles at one stage of a step."""

    def train(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step) -> ScoreFit:
        """Do whatever training is needed only once a step."""
        return fit

    def failed(self, fit: ScoreFit) -> Array:
        """Whether a factorisation failed although all that went into it was finite."""
        return is_finite(fit.shape.spread) & ~is_finite(fit.shape.whitening)

    @abstractmethod
    def losses(self, fit: ScoreFit, x: Array) -> dict[str, Array]:
        """A frame's `loss`, `held_out_loss`, `overfit` and `ridge`."""

    def update(self, fit: ScoreFit, gradient: Any, rate: Array | float) -> ScoreFit:
        """Take one step of the optimiser."""
        direction, optimiser = self.optimiser.update(gradient, fit.optimiser)
        trained = jax.tree.map(lambda weight, change: weight - rate * change, fit.trained, direction)
        trained["hidden"] = self.network.capped(trained["hidden"])
        return fit._replace(trained=trained, optimiser=optimiser, updates=fit.updates + 1)

    @abstractmethod
    def _gradient(
        self, fit: ScoreFit, batch: Batch, on_block: Callable[..., Any], *members: Any
    ) -> tuple[ScoreFit, Any, Any]:
        """The updated fit, the batch's mean gradient, and the share of the learning rate to use with it."""

    def _descend(
        self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step, pace: Any, wanted: Array
    ) -> ScoreFit:
        """Update until the gradient's root mean square is under the tolerance, and at most `max_updates` times."""
        options, most = self.options, int(self.options.max_updates)
        size = self.layout.total if isinstance(options.batch, str) else options.batch
        count, stop = sum(leaf.size for leaf in jax.tree.leaves(fit.trained)), fit.updates + most

        def once(carry: tuple[ScoreFit, Array]) -> tuple[ScoreFit, Array]:
            fit = carry[0]
            batch, key = (
                self.layout.batch(size, fit.updates, self.consecutive),
                jax.random.fold_in(step.key, fit.updates),
            )

            def on_block(real: Array, indices: Array, x: Array, loss_terms: LossTerms | None) -> Any:
                def loss(trained: dict[str, Any]) -> Array:
                    return keep(real, self._losses(fit.theta._replace(**trained), x, loss_terms, key, indices)).sum()

                return jax.grad(loss)(fit.trained)

            fit, gradient, share = self._gradient(fit, batch, on_block, batch.indices, *batch.take((x, loss_terms)))
            unmet = self._norm(gradient) >= self._tolerance(step.number) * count**0.5
            return self.update(fit, gradient, float(options.learning_rate) * pace * share), unmet

        def unfinished(carry: tuple[ScoreFit, Array]) -> Array:
            return carry[1] & (carry[0].updates < stop)

        turns = max(most, 1) if most <= 1 or not options.gradient_tolerance else 0
        return self.layout.hardware.repeat(unfinished, once, (fit, wanted), turns)[0]

    def _tolerance(self, number: Array) -> Array | float:
        """The gradient's tolerance at the step with this number. It may follow a schedule."""
        schedule = self.options.gradient_tolerance
        if not isinstance(schedule, list):
            return schedule
        firsts, tolerances = np.array(sorted(schedule)).T
        return jnp.asarray(tolerances)[jnp.sum(number + 1 >= firsts[1:])]

    def _losses(
        self, theta: ScoreParameters, x: Array, loss_terms: LossTerms | None, key: Array, indices: Array
    ) -> Array:
        """The loss |s|² + 2∇·s at each point, up to a constant, in the cloud's standard deviations."""
        network, scale = self.network, self.network.scale(theta)
        if self.options.loss == "exact":
            return network.matching_losses(theta, x, loss_terms)
        noise = normal_draws(key, indices, len(scale), x.dtype) * scale
        direction = noise @ np.eye(x.shape[1], dtype=x.dtype)[network.diffusing]
        if self.options.loss == "hutchinson":
            score, change = jax.jvp(lambda x: network.score(theta, x), (x,), (direction,))
        else:  # The paper's denoising loss is this central difference by definition.
            kappa = self.options.noise_scale
            ahead, behind = (network.score(theta, x + side * kappa * direction) for side in (1, -1))
            score, change = network.score(theta, x), (ahead - behind) / (2 * kappa)
        losses = 2 * noise * change
        if loss_terms is not None:
            score += theta.readout.equilibrium * loss_terms.equilibrium
            losses += 2 * theta.readout.equilibrium * loss_terms.slopes * scale**2
        return losses + (score * scale) ** 2


class TrainedScore(Score):
    """The paper's way to fit the score: gradient descent on all the network's weights, at every stage."""

    trained_fields = ("hidden", "readout")

    def __init__(self, options: Training, network: ScoreNetwork, layout: Layout, consecutive: int) -> None:
        super().__init__(options, network, layout, consecutive, {})

    def fit(self, fit: ScoreFit, x: Array, loss_terms: LossTerms | None, step: Step) -> ScoreFit:
        return self.apply_trained(self._descend(fit, x, loss_terms, step, 1.0, step.size > 0), x)

    def losses(self, fit: ScoreFit, x: Array) -> dict[str, Array]:
        losses = self.layout.average(lambda x: self.network.matching_losses(fit.theta, x, None), x)
        unknown = dict.fromkeys(("held_out_loss", "overfit", "ridge"), jnp.full((), jnp.nan, x.dtype))
        return {"loss": jnp.sum(losses / self.network.scale(fit.theta) ** 2), **unknown}

    def _gradient(
        self, fit: ScoreFit, batch: Batch, on_block: Callable[..., Any], *members: Any
    ) -> tuple[ScoreFit, Any, Any]:
        return fit, batch.mean(on_block, *members), 1.0


def is_finite(arrays: Any) -> Array:
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(arrays)))
