"""The algorithm, as pure JAX functions of one device's particles. Nothing here touches a file."""
