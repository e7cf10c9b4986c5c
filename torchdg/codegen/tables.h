/* Constant tables, on either target. `tables` begins with the start and the length of each. */

HELPER double search(const double *tables, int table, double x, int or_equal) {
  const double *knots = tables + (i64)tables[2 * table];
  i64 low = 0, high = (i64)tables[2 * table + 1];
  while (low < high) {
    i64 middle = (low + high) / 2;
    if (or_equal ? knots[middle] > x : knots[middle] >= x) high = middle;
    else low = middle + 1;
  }
  return (double)low;
}

/* An index out of range gives NaN, and so a status. */
HELPER double look_up(const double *tables, int table, double index) {
  double length = tables[2 * table + 1];
  if (index < 0) index += length;
  return index >= 0 && index < length ? tables[(i64)(tables[2 * table] + index)] : NOT_A_NUMBER;
}

