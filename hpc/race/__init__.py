"""The race of error against time, between msbtm and its peers: python -m hpc.race --help"""
