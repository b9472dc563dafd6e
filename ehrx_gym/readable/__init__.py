"""A policy for people and for firmware: in words, as a map, in a notebook, and as a C header.

All of them start from `runs`, the policy as stretches of battery levels with the same choice.
"""
