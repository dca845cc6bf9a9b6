"""The one description of a count. Nothing here imports Beam."""

from cvm_beam.query.plan import ID_RULES, QueryPlan
from cvm_beam.query.query import Query, get_plan

__all__ = ["ID_RULES", "Query", "QueryPlan", "get_plan"]
