// The page's languages. A message is passed around by its id, and becomes words only when drawn.

const PLACEHOLDER = /\{([a-z]+)\}/;
const DATE_STYLE = {
  year: "numeric",
  month: "long",
  day: "numeric",
  hour: "numeric",
  minute: "2-digit",
  timeZoneName: "short",
};

// Some systems report tags such as en-US@posix, which `Intl` refuses.
const REGIONAL_TAG = /^[a-z]{2,3}-[A-Z]{2}$/;
const primary = (tag) => tag.split("-")[0].toLowerCase();

/** The first `wanted` tag that is offered, exactly or as a relative. Else the first offered. */
export function chooseLanguage(offered, wanted) {
  for (const tag of wanted) {
    const within = offered.filter((each) =>
      `${tag}-`.toLowerCase().startsWith(`${each}-`.toLowerCase()),
    );
    const found =
      within.sort((a, b) => b.length - a.length)[0] ??
      offered.find((each) => primary(each) === primary(tag));
    if (found) return found;
  }
  return offered[0];
}

export class Language {
  #catalogue;
  #dates;
  #numbers;

  constructor(tag, catalogue) {
    this.direction = catalogue["language.direction"];
    this.#catalogue = catalogue;
    // A British browser gets British dates, though the words are just English.
    const regional = navigator.languages.filter((each) => REGIONAL_TAG.test(each));
    const locales = [...regional.filter((each) => primary(each) === tag), tag];
    this.#dates = new Intl.DateTimeFormat(locales, DATE_STYLE);
    this.#numbers = new Intl.NumberFormat(locales);
  }

  has(id) {
    return id in this.#catalogue;
  }

  /** Strings and nodes, to append to an element. Nothing in them is ever read as markup. */
  say(id, values = {}) {
    const parts = this.#catalogue[id].split(PLACEHOLDER);
    return parts.map((part, i) => (i % 2 ? this.show(values[part]) : part));
  }

  /** In <bdi>, so that text in the other direction cannot reorder the words around it. */
  show(value) {
    const node = document.createElement("bdi");
    if (value instanceof Date) node.append(this.#dates.format(value));
    else node.append(typeof value === "number" ? this.#numbers.format(value) : value);
    return node;
  }
}
