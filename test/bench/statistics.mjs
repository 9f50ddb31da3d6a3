export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median of paired ratios, and its 95% interval from the ranks that bound a median. */
export function medianWithInterval(values) {
  // 0 / 0 has no rank, and would put the other ratios out of order.
  const sorted = values.filter((value) => !Number.isNaN(value)).sort((a, b) => a - b);
  const outside = Math.max(0, Math.floor(sorted.length / 2 - 0.98 * Math.sqrt(sorted.length)));
  return { value: median(sorted), low: sorted[outside], high: sorted.at(-1 - outside) };
}

/** A figure, marked if it is over its limit. */
export function against(limit, value, digits = 2) {
  return `${value.toFixed(digits)}${Number(value.toFixed(digits)) > limit ? ' MISSED' : ''}`;
}

export function describeRatios(ratios, limit) {
  const { value, low, high } = medianWithInterval(ratios);
  const [figure, verdict = ''] = against(limit ?? Infinity, value).split(' ');
  return `${figure} (${low.toFixed(2)}–${high.toFixed(2)}) ${limit ? `≤ ${limit}` : ''} ${verdict}`.trim();
}

export function printTable(title, head, rows) {
  const line = (cells) => `| ${cells.join(' | ')} |`;
  console.log(`\n${title}\n\n${[head, head.map(() => '---'), ...rows].map(line).join('\n')}`);
}
