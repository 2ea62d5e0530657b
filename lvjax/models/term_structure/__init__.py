"""`hjm`, `random-field` and `usv`: the whole curve, from caps and swaptions."""

from lvjax.models import Family
from lvjax.models.term_structure import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS)
