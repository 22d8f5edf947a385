/* Each unit test program defines this; suite.c runs it. */
#pragma once
#include <check.h>

void suite_fill(TCase *tests);
