// Numbers and times as a person reads them. A missing value is a dash.

const orDash = (format) => (value) => (value == null ? "–" : format(value));
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const whole = orDash((value) => value.toLocaleString("en"));
export const count = orDash((value) => compact.format(value));
export const duration = orDash((ms) => {
  const [size, unit] = [[3600000, "h"], [60000, "min"], [1000, "s"]].find(([size]) => ms >= size) ?? [1, "ms"];
  return `${digits.format(ms / size)} ${unit}`;
});
export const bytes = orDash((value) => {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${digits.format(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
});
export const instant = orDash((time) => new Date(time).toJSON()?.slice(0, -5).replace("T", " ") ?? String(time));
export const clock = orDash((time) => `${instant(time).slice(-8)} UTC`);
