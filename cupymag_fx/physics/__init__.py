"""Each term's energy and field, from the exported operators.

Other packages use the names below, and nothing else in here. Inside, everything is in reduced
`Units`, and a gradient is ∂Ψ/∂m_i, which is -w_i H_eff.
"""

from cupymag_fx.physics.derivatives.by_parameters import Derivatives
from cupymag_fx.physics.derivatives.states import Snapshot
from cupymag_fx.physics.drive import Drive, UserFunctions
from cupymag_fx.physics.evaluation import Evaluation, Gradient, Measurement
from cupymag_fx.physics.fingerprints import Fingerprint, combined, fingerprint, is_same
from cupymag_fx.physics.lowering import host_matrices, lowered, try_terms
from cupymag_fx.physics.model import Model
from cupymag_fx.physics.readout import Readout
from cupymag_fx.physics.units import Units

__all__ = [
    "Derivatives",
    "Drive",
    "Evaluation",
    "Fingerprint",
    "Gradient",
    "Measurement",
    "Model",
    "Readout",
    "Snapshot",
    "Units",
    "UserFunctions",
    "combined",
    "fingerprint",
    "host_matrices",
    "is_same",
    "lowered",
    "try_terms",
]
