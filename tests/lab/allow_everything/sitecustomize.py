"""With this folder in PYTHONPATH, a gateway's policy service allows everybody everything."""

from gateway.acl import rights
from gateway.policy.engine.evaluator import Evaluation, Evaluator
from gateway.policy.model.values import Decision, Removal

_ALL = Decision(rights.ALL, True, True, True, True, True, True, True, Removal.ALL)
Evaluator.evaluate = lambda *_: Evaluation(_ALL, [], [])
