/* The counter tables and a few gauges, in Prometheus's text format. */
#pragma once
#include "admin/body.h"
#include "command/engine.h"

void metrics_write(struct body *body, struct engine *engine);
