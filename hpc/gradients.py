"""What a reverse derivative of `transport` costs: python -m hpc.gradients"""

import jax

import msbtm
from hpc.common import best_time, show, use_one_core
from validation.fits import WELL, well

if __name__ == "__main__":
    use_one_core()
    kernel = msbtm.transport(well, WELL, particles=2048, settings={"time.step": 0.01})

    def run(parameters, length, calls=1):
        first = kernel.init(jax.random.key(0), parameters)
        last = jax.lax.scan(lambda now, _: (kernel.step(now, length, parameters), None), first, length=calls)[0]
        return last.position.var()

    value, gradient = (jax.jit(each).lower(WELL, 1.0).compile() for each in (run, jax.grad(run)))
    for length in (0.15, 1.5):
        times = [
            best_time(lambda f=f, length=length: jax.block_until_ready(f(WELL, length))) for f in (gradient, value)
        ]
        show(f"the gradient's time over the run's, {round(length / 0.01)} steps", times[0] / times[1], "at most 5")
    sizes = [
        jax.jit(jax.grad(run), static_argnums=2).lower(WELL, 0.01, calls).compile().memory_analysis().temp_size_in_bytes
        for calls in (10, 100)
    ]
    # One program serves every length of a call, so that costs no memory at all.
    show("the gradient's memory for 100 calls of `step` over that for 10", sizes[1] / sizes[0], "at most 2")
    large = msbtm.transport(well, WELL, particles=10**6)
    backwards = jax.jit(jax.grad(lambda parameters, state: large.step(state, 0.1, parameters).position.var()))
    held = backwards.lower(WELL, jax.eval_shape(large.init, jax.random.key(0), WELL)).compile().memory_analysis()
    show("GB that a reverse step holds, N = 1e6", held.temp_size_in_bytes / 1e9, "at most 2")
