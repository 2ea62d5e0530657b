"""`bond-local-vol`, the main job: discount bonds, from options on a bond future."""

from lvjax.models import Family
from lvjax.models.bond_local_vol import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS)
