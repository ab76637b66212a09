"""Each term's energy and field, from the exported operators.

Units are reduced: lengths in the layout's typical cell edge, fields in Ms, and energy densities in
μ0 Ms². A gradient is ∂Ψ/∂m_i, which is -w_i H_eff.
"""
