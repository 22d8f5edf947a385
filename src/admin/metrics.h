/* The counter tables and a few gauges, in Prometheus's text format. */
#pragma once
#include "admin/body.h"
#include "monitor/monitor.h"

void metrics_write(struct body *body, struct monitor *monitor);
