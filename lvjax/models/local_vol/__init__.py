"""`local-vol`: a spot price, from its options."""

from lvjax.models import Family
from lvjax.models.local_vol import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS, sequential=lambda _: True)
