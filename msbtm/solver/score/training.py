"""Keep the score fitted to the moving particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from msbtm.solver.branching import Branching
from msbtm.solver.layout import Layout, by_parity, keep, normal_draws
from msbtm.solver.options import Training
from msbtm.solver.score import output_layer, windowed_layer
from msbtm.solver.score.geometry import Shape
from msbtm.solver.score.network import Guide, Model, ScoreNetwork


class Fit(NamedTuple):
    shape: Shape  # The cloud's, whether or not the network whitens with it
    model: Model  # The score that the particles follow now
    weights: dict[str, Any]  # The model's fields that the optimiser moves, as the next refit will use them
    optimiser: Any
    penalty: Array  # The ridge that cross-validation prefers
    agreement: Array  # Of the gradients on even and on odd particles: a running mean of their cosine
    folds: Any  # The `output_layer.Moments` of the last solve, or None where that layer is trained
    updates: Array


class Learner:
    def __init__(
        self,
        options: Training,
        network: ScoreNetwork,
        layout: Layout,
        run: int,
        stays_gaussian: bool,
        branching: Branching,
    ) -> None:
        """`run` is the number of consecutive particles that a batch takes.

        `stays_gaussian` is a guess, which the particles can overrule.
        """
        self.options, self.network, self.layout, self.run = options, network, layout, run
        self.solved, self.branching = options.output_layer == "solved", branching
        self.first_penalty = output_layer.first_penalty(stays_gaussian and network.options.linear_terms)
        # Beyond the plane, even slow training on noise undoes the directions that the units were given.
        self._least_rate = 0.2 if network.geometry.dim <= 2 else 0.0
        # With a solved output layer the gradient can be pure rounding, which Adam must not blow up.
        adam = optax.scale_by_adam(b2=0.99, eps=1e-6) if self.solved else optax.scale_by_adam()
        optimisers = {"adam": adam, "rmsprop": optax.scale_by_rms(), "sgd": optax.identity()}
        self.optimiser = optimisers[options.optimizer]

    def weights_of(self, model: Model) -> dict[str, Any]:
        return {"hidden": model.hidden} if self.solved else {"hidden": model.hidden, "readout": model.readout}

    def begin(self, model: Model, shape: Shape) -> Fit:
        """A fit that starts from these weights. Its other members are filled by the first `refit`."""
        dtype, weights = shape.spread.dtype, self.weights_of(model)
        folds = output_layer.Moments.blank_folds(self.network, dtype) if self.solved else None
        optimiser = self.optimiser.init(weights)
        if self.network.geometry.windowed:
            model = model._replace(readout=model.readout._replace(guide=jnp.zeros_like(model.readout.constant)))
        return Fit(
            shape,
            model,
            weights,
            optimiser,
            jnp.asarray(self.first_penalty, dtype),
            jnp.zeros((), dtype),
            folds,
            jnp.zeros((), jnp.int32),
        )

    def prior(self, fit: Fit) -> output_layer.Prior:
        if self.options.ridge == "auto":
            return output_layer.prior_of(self.network, fit.model, fit.penalty, self.layout.total)
        return output_layer.Prior.untied(jnp.full_like(fit.penalty, self.options.ridge))

    def reshaped(self, fit: Fit, x: Array) -> Fit:
        """Follow the cloud's mean, covariance and clusters."""
        shape = self.network.geometry.measure(self.layout, fit.shape, x)
        if not self.network.options.whiten:
            return fit._replace(shape=shape)
        weights = fit.weights
        if self.solved:
            weights = {"hidden": self.network.redirected(weights["hidden"], fit.model.shape, shape)}
        return fit._replace(shape=shape, model=fit.model._replace(shape=shape), weights=weights)

    def refit(self, fit: Fit, x: Array, guide: Guide | None, key: Array, step: Array, moved: Array) -> Fit:
        """The score for the particles at one stage of a step."""
        if not self.solved:
            fit = self._descend(fit, x, guide, key, step, 1.0, moved)
            return fit._replace(model=fit.model._replace(**fit.weights))
        fit = self.measured(fit, x, guide)
        solved = output_layer.solve(output_layer.pooled(fit.folds), self.prior(fit))
        return fit._replace(model=fit.model._replace(readout=solved))

    def measured(self, fit: Fit, x: Array, guide: Guide | None) -> Fit:
        """With the newest weights and their moments. A run's first moments are fit only to give the next a trend."""
        model = fit.model._replace(**fit.weights)
        if fit.folds is None:
            return fit._replace(model=model)
        layer = windowed_layer if self.network.geometry.windowed else output_layer
        folds = layer.fold_moments(self.network, self.layout, model, x, guide, fit.folds)
        return fit._replace(model=model, folds=folds)

    def broke_down(self, fit: Fit) -> Array:
        """Whether a factorisation failed although all that went into it was finite."""
        failed = _finite(fit.shape.spread) & ~_finite(fit.shape.whitening)
        return failed if fit.folds is None else failed | (_finite(fit.folds) & ~_finite(fit.model.readout))

    def adapt(self, fit: Fit, x: Array, guide: Guide | None, key: Array, step: Array, pace: Array) -> Fit:
        """Once a step, after a solve: move the hidden layers and the ridge for the solves to come.

        `pace` falls from 1 to 0 as the cloud stops changing, since training on still particles overfits.
        """
        if fit.folds is None:
            return fit
        if self.options.ridge == "auto":
            fit = fit._replace(
                penalty=output_layer.tuned_penalty(fit.folds, self.prior(fit), fit.penalty, pace, self.branching)
            )
        return self._descend(fit, x, guide, key, step, pace, pace > 0)

    def update(self, fit: Fit, gradient: Any, rate: Array | float) -> Fit:
        direction, optimiser = self.optimiser.update(gradient, fit.optimiser)
        weights = jax.tree.map(lambda weight, change: weight - rate * change, fit.weights, direction)
        weights["hidden"] = self.network.capped(weights["hidden"])
        return fit._replace(weights=weights, optimiser=optimiser, updates=fit.updates + 1)

    def _descend(
        self, fit: Fit, x: Array, guide: Guide | None, key: Array, step: Array, pace: Any, wanted: Array
    ) -> Fit:
        """Update until the gradient's root mean square is under the tolerance, and at most `max_updates` times."""
        options = self.options
        size = self.layout.total if isinstance(options.batch, str) else options.batch
        count = sum(leaf.size for leaf in jax.tree.leaves(fit.weights))
        stop = fit.updates + int(options.max_updates)

        def once(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
            fit = carry[0]
            batch = self.layout.batch(size, fit.updates, self.run)
            draw_key = jax.random.fold_in(key, fit.updates)

            def block_gradient(real: Array, indices: Array, x: Array, guide: Guide | None) -> Any:
                def loss(weights: dict[str, Any]) -> Array:
                    losses = self._losses(fit.model._replace(**weights), x, guide, draw_key, indices)
                    return keep(real, losses).sum()

                return jax.grad(loss)(fit.weights)

            members = batch.indices, *batch.take((x, guide))
            rate = options.learning_rate * pace
            if self.solved:
                halves = batch.mean(by_parity(block_gradient), *members)
                gradient = jax.tree.map(lambda pair: pair[0] + pair[1], halves)
                # A gradient on which the two halves disagree is mostly noise, and following it fast overfits.
                fit = fit._replace(agreement=0.7 * fit.agreement + 0.3 * _cosine(halves))
                rate *= jnp.clip(2 * fit.agreement, self._least_rate, 1)
            else:
                gradient = batch.mean(block_gradient, *members)
            unmet = optax.tree.norm(gradient) >= self._tolerance(step) * count**0.5
            return self.update(fit, gradient, rate), unmet

        def unfinished(carry: tuple[Fit, Array]) -> Array:
            return carry[1] & (carry[0].updates < stop)

        return self.branching.repeat(unfinished, once, (fit, wanted), once=int(options.max_updates) <= 1)[0]

    def _tolerance(self, step: Array) -> Array | float:
        schedule = self.options.gradient_tolerance
        if not isinstance(schedule, list):
            return schedule
        firsts, tolerances = np.array(sorted(schedule)).T
        return jnp.asarray(tolerances)[jnp.sum(step + 1 >= firsts[1:])]

    def _losses(self, model: Model, x: Array, guide: Guide | None, key: Array, indices: Array) -> Array:
        """|s|² + 2∇·s at each point, less terms that no weight changes, in the network's units."""
        network, unit = self.network, self.network.unit(model)
        if self.options.loss == "exact":
            return network.matching_losses(model, x, guide)
        noise = normal_draws(key, indices, len(unit), x.dtype) * unit
        direction = noise @ np.eye(x.shape[1], dtype=x.dtype)[network.diffusing]
        if self.options.loss == "hutchinson":
            score, change = jax.jvp(lambda x: network.score(model, x), (x,), (direction,))
        else:
            kappa = self.options.noise_scale
            ahead, behind = (network.score(model, x + side * kappa * direction) for side in (1, -1))
            score, change = network.score(model, x), (ahead - behind) / (2 * kappa)
        losses = 2 * noise * change
        if guide is not None:
            score += model.readout.guide * guide.value
            losses += 2 * model.readout.guide * guide.slope * unit**2
        return losses + (score * unit) ** 2


def _finite(arrays: Any) -> Array:
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(arrays)))


def _cosine(halves: Any) -> Array:
    even, odd = jnp.hstack([leaf.reshape(2, -1) for leaf in jax.tree.leaves(halves)])
    return even @ odd / (jnp.sqrt(even @ even) * jnp.sqrt(odd @ odd) + 1e-20)
