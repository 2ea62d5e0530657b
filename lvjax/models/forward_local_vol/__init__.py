"""`forward-local-vol`: forward rates, from caplets or caps."""

from lvjax.models import Family
from lvjax.models.forward_local_vol import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS)
