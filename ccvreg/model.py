"""The models, and the functions that make them from a formula."""

from ccvreg._models import foreign as foreign  # It enlists the converters.
from ccvreg._models.clogit.model import ConditionalLogit, clogit
from ccvreg._models.events.calls import event_study
from ccvreg._models.events.model import CellStudy as CellStudy  # Pickles name it here.
from ccvreg._models.events.model import EventStudy
from ccvreg._models.glm.calls import glm, logit, poisson, probit
from ccvreg._models.glm.model import CausalClusterGLM
from ccvreg._models.gls.model import CausalClusterGLS, fgls, random_effects
from ccvreg._models.influence.model import InfluenceModel
from ccvreg._models.influence.stack import Stack, stack
from ccvreg._models.influence.treatment import TreatmentEffect, treatment_effect
from ccvreg._models.iv.model import CausalClusterIV, iv
from ccvreg._models.linear.model import CausalClusterOLS, CausalClusterWLS, ols, wls

__all__ = [
    "CausalClusterGLM",
    "CausalClusterGLS",
    "CausalClusterIV",
    "CausalClusterOLS",
    "CausalClusterWLS",
    "ConditionalLogit",
    "EventStudy",
    "InfluenceModel",
    "Stack",
    "TreatmentEffect",
    "clogit",
    "event_study",
    "fgls",
    "glm",
    "iv",
    "logit",
    "ols",
    "poisson",
    "probit",
    "random_effects",
    "stack",
    "treatment_effect",
    "wls",
]
