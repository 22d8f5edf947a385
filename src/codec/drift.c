#include "codec/drift.h"

#define TOLERANCE 1.1

enum { ROUTINE_STRETCHES = 64, DOUBLINGS_MOST = 8 };

bool drift_observe(struct drift *drift, uint64_t plain, uint64_t stored, uint64_t stretch) {
    uint64_t written = plain - drift->plain;
    if (written < stretch)
        return false;
    double share = (double)(stored - drift->stored) / (double)written;
    drift->plain = plain;
    drift->stored = stored;
    drift->stretches += (unsigned)min_u64(written / stretch, ROUTINE_STRETCHES);
    if (drift->standard == 0)
        drift->standard = share;
    bool drifted = share > drift->standard * TOLERANCE || share * TOLERANCE < drift->standard;
    unsigned wait = drifted ? 1 : ROUTINE_STRETCHES;
    return drift->stretches >= wait << drift->futile;
}

void drift_note_lesson(struct drift *drift, uint64_t plain, uint64_t stored, double standard) {
    unsigned futile = standard > 0 ? 0 : (unsigned)min_u64(drift->futile + 1, DOUBLINGS_MOST);
    *drift =
        (struct drift){.plain = plain, .stored = stored, .standard = standard, .futile = futile};
}
