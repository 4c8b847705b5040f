"""The structured interior-point method for the paper's complete problem (eq:effProblem):

    min J(ĥ[i], v, e)   subject to eq:nominalConst, eq:deltaRela, eq:uhy=0 to eq:hEdyn, and eq:deltapineq

The subsystems p share their dynamics and meet only in the rows' spreads δc. As in Goulart, Kerrigan and Ralph
(2008), a Newton step is therefore a batch of Riccati recursions, one dense system for the spreads' multipliers, and
one for the nominal plan.
"""
