"""An outcome's quantiles under a policy (Chernozhukov, Fernandez-Val and Melly, 2013).

A policy is a function on data frames, so all of this runs on the host.
"""
