"""`cheyette`: one arbitrage-free model of the whole curve, with a smile."""

from lvjax.models import Family
from lvjax.models.cheyette import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS, job.is_by_pde)
