/* What is counted and logged when a file fails. */
#pragma once
#include "flash/state.h"

/* Counts it, and logs it unless the same has been logged for this file within a minute. `cause` is
 * an errno, or 0. Any thread may call. */
void fault_report(struct flash_file *file, enum fault fault, int cause);
